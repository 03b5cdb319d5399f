package yamltext

import (
	"slices"

	"go.yaml.in/yaml/v3"
)

// Tree is a decoded value: a map with string keys, a slice, a scalar or nil. No part of it is shared with another.
type Tree = any

// Value decodes a node that Parse has returned, and applies its merge keys. Keys and dates are kept as they are
// written. An error quotes no value, because any value may be secret.
func Value(node *yaml.Node) (Tree, error) {
	node = Resolve(node)
	switch node.Kind {
	case yaml.DocumentNode:
		return Value(node.Content[0])
	case yaml.MappingNode:
		values := make(map[string]Tree, len(node.Content)/2)
		return values, addMissing(values, node)
	case yaml.SequenceNode:
		items := make([]Tree, len(node.Content))
		for i, item := range node.Content {
			value, err := Value(item)
			if err != nil {
				return nil, err
			}
			items[i] = value
		}
		return items, nil
	}
	if node.Tag == "!!str" || node.Tag == "!!timestamp" {
		return node.Value, nil
	}
	var value Tree
	if node.Decode(&value) != nil {
		return nil, ErrorAt(node, "the value does not fit its tag %.64s", node.Tag)
	}
	return value, nil
}

// addMissing adds the keys of a mapping that values does not have yet: first its own, and then those that it merges.
func addMissing(values map[string]Tree, mapping *yaml.Node) error {
	var merged []*yaml.Node
	for pair := range slices.Chunk(mapping.Content, 2) {
		key := Resolve(pair[0]).Value
		if key == "<<" && pair[0].Tag == "!!merge" {
			merged = pair[1:]
			if pair[1].Kind == yaml.SequenceNode {
				merged = pair[1].Content
			}
			continue
		}
		if _, has := values[key]; has {
			continue
		}
		value, err := Value(pair[1])
		if err != nil {
			return err
		}
		values[key] = value
	}
	for _, other := range merged {
		if Resolve(other).Kind != yaml.MappingNode {
			return ErrorAt(other, "<< merges a mapping, or a list of mappings")
		}
		if err := addMissing(values, Resolve(other)); err != nil {
			return err
		}
	}
	return nil
}
