// Command openapi writes the OpenAPI 3.1 description of the REST API. It has three sources: the .proto files,
// the schemas of the built-in commands, and base.yaml for what neither of those says.
//
// It reads the .proto files from standard input, as a FileDescriptorSet with comments.
package main

import (
	_ "embed"
	"encoding/json"
	"fmt"
	"io"
	"os"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/audit"
)

const apiPackage protoreflect.FullName = "yakgate.api.v1"

//go:embed base.yaml
var baseYAML []byte

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: buf build proto --output - | openapi OUTPUT_FILE")
		os.Exit(2)
	}
	if err := run(os.Stdin, os.Args[1]); err != nil {
		fmt.Fprintln(os.Stderr, "openapi:", err)
		os.Exit(1)
	}
}

func run(input io.Reader, path string) error {
	files, err := readDescriptors(input)
	if err != nil {
		return fmt.Errorf("reading the descriptors: %w", err)
	}
	d, err := describe(files, baseYAML)
	if err != nil {
		return err
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	defer file.Close()
	encoder := json.NewEncoder(file)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	if err := encoder.Encode(d); err != nil {
		return err
	}
	return file.Close()
}

func readDescriptors(input io.Reader) (*protoregistry.Files, error) {
	data, err := io.ReadAll(input)
	if err != nil {
		return nil, err
	}
	set := new(descriptorpb.FileDescriptorSet)
	if err := proto.Unmarshal(data, set); err != nil {
		return nil, err
	}
	return protodesc.NewFiles(set)
}

// describe adds everything that is generated to the base document.
func describe(files *protoregistry.Files, base []byte) (*document, error) {
	d, err := parseBase(base)
	if err != nil {
		return nil, fmt.Errorf("base.yaml: %w", err)
	}
	schemas := newSchemaSet(files, d.Components.Schemas)
	schemas.addCommands(commandspec.Builtins())
	schemas.addWebhookTypes(audit.Types())
	schemas.addReplies(d.Replies)
	d.Replies = nil
	for _, service := range servicesOf(files) {
		d.Tags = append(d.Tags, tag{Name: string(service.Name()), Description: comment(service)})
		for i := range service.Methods().Len() {
			method := service.Methods().Get(i)
			if err := d.addOperation(schemas, method); err != nil {
				return nil, fmt.Errorf("%s: %w", method.FullName(), err)
			}
		}
	}
	for path, verbs := range d.Paths {
		for verb, op := range verbs {
			if op.OperationID == "" {
				return nil, fmt.Errorf("base.yaml has %s %s, which is no method's route", verb, path)
			}
		}
	}
	return d, schemas.err()
}

func parseBase(text []byte) (*document, error) {
	var tree any
	if err := yaml.Unmarshal(text, &tree); err != nil {
		return nil, err
	}
	asJSON, err := json.Marshal(tree)
	if err != nil {
		return nil, err
	}
	d := new(document)
	return d, unmarshalStrictly(asJSON, d)
}
