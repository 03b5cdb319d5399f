package yamltext

import "go.yaml.in/yaml/v3"

// checker walks documents with every alias written out, and stops at the first fault in the order of the text.
type checker struct {
	// aliasValues and aliasBytes count what aliases have stood for so far.
	aliasValues, aliasBytes int
}

// check checks a node and all below it. via is the outermost alias that led to the node, or nil.
func (c *checker) check(node *yaml.Node, depth int, via *yaml.Node) error {
	if node.Kind == yaml.AliasNode {
		if via == nil {
			via = node
		}
		node = node.Alias
	}
	if via != nil {
		c.aliasValues++
		c.aliasBytes += len(node.Value)
	}
	tooDeep := depth > YAMLDepth && node.Kind != yaml.ScalarNode
	switch {
	case c.aliasValues > YAMLAliasValues || c.aliasBytes > YAMLAliasBytes:
		return ErrorAt(via, "too much aliasing: aliases may stand for %d values and %d MiB in all; use fewer",
			YAMLAliasValues, YAMLAliasBytes>>20)
	case tooDeep && via != nil:
		return ErrorAt(via, "the alias contains itself, or nests values deeper than the limit of %d levels", YAMLDepth)
	case tooDeep:
		return ErrorAt(node, "nested deeper than the limit of %d levels", YAMLDepth)
	}
	keyLines := map[string]int{}
	for i, child := range node.Content {
		// The keys behind an alias are checked where their anchor is.
		if node.Kind == yaml.MappingNode && i%2 == 0 && via == nil {
			if err := checkKey(child, keyLines); err != nil {
				return err
			}
		}
		if err := c.check(child, depth+1, via); err != nil {
			return err
		}
	}
	return nil
}

// checkKey checks a mapping's next key, and adds it to the lines of the keys before it.
func checkKey(node *yaml.Node, lines map[string]int) error {
	key := Resolve(node)
	switch first, repeated := lines[key.Value]; {
	case key.Kind != yaml.ScalarNode:
		return ErrorAt(node, "a key is a list or a mapping; if this is a template's {{ }}, put it in quotes")
	case len(key.Value) > YAMLKeyBytes:
		return ErrorAt(node, "a key is longer than the limit of %d bytes", YAMLKeyBytes)
	case repeated:
		return ErrorAt(node, "mapping key %.64q already defined at line %d", key.Value, first)
	}
	lines[key.Value] = node.Line
	return nil
}
