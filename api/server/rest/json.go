package rest

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"unicode/utf8"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// restJSON is protojson with two changes for requests: it keeps the text of args as it was
// written, and its errors name the field that is wrong.
type restJSON struct{ runtime.JSONPb }

func (j *restJSON) Marshal(v any) ([]byte, error) {
	if m, ok := v.(proto.Message); ok {
		return jsonLine(m)
	}
	return j.JSONPb.Marshal(v)
}

// jsonLine encodes a message as one compact line. protojson alone adds spaces that differ from
// build to build, which would break scripts that use sed.
func jsonLine(m proto.Message) ([]byte, error) {
	spaced, err := jsonOptions.Marshal(m)
	if err != nil {
		return nil, err
	}
	line := bytes.NewBuffer(make([]byte, 0, len(spaced)+1))
	err = json.Compact(line, spaced)
	line.WriteByte('\n')
	return line.Bytes(), err
}

func (j *restJSON) NewDecoder(r io.Reader) runtime.Decoder {
	return runtime.DecoderFunc(func(into any) error {
		body, err := io.ReadAll(r)
		m, ok := into.(proto.Message)
		if err != nil || !ok || len(bytes.TrimSpace(body)) == 0 {
			return err
		}
		return decodeRequest(body, m)
	})
}

// readObject returns the members of a JSON object. It refuses a name that occurs twice, because
// another reader of the same body, such as a proxy, might use the other value.
func readObject(body []byte) (members map[string]json.RawMessage, err error) {
	if err := json.Unmarshal(body, &members); err != nil || members == nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, fmt.Errorf("the body is not JSON: %w, at byte %d", err, syntax.Offset)
		}
		return nil, errors.New("the body must be a JSON object")
	}
	seen := map[json.Token]bool{}
	tokens := json.NewDecoder(bytes.NewReader(body))
	_, err = tokens.Token() // the opening brace
	for err == nil && tokens.More() {
		name, _ := tokens.Token() // Unmarshal has shown that the body is valid.
		if seen[name] {
			return nil, fmt.Errorf("the body has the field %.80q twice", name)
		}
		seen[name] = true
		err = tokens.Decode(new(json.RawMessage))
	}
	return members, err
}

// unwanted matches what is cut from protojson's errors. The value is cut because it may be a
// secret. The line and column are cut because they refer to a text that the caller never saw.
var unwanted = regexp.MustCompile(`(?s)^proto:.|(?:syntax error )?\(line \d+:\d+\): |(invalid value for [^:]*): .*|(unexpected token|invalid google\.protobuf\.\w+).*`)

// explain finds the member that protojson refused.
func explain(err error, members map[string]json.RawMessage, into proto.Message) error {
	field := "the body"
	for _, name := range slices.Sorted(maps.Keys(members)) {
		if alone := protojson.Unmarshal(fmt.Appendf(nil, "{%q:%s}", name, members[name]), into); alone != nil {
			field = name
			err = alone
			break
		}
	}
	return fmt.Errorf("%s: %s; the OpenAPI file has each field's type", field, unwanted.ReplaceAllString(err.Error(), "$1$2"))
}

func decodeRequest(body []byte, into proto.Message) error {
	members, err := readObject(body)
	if err != nil {
		return err
	}
	fields := into.ProtoReflect().Descriptor().Fields()
	for name := range members {
		if fields.ByName(protoreflect.Name(name)) == nil && fields.ByJSONName(name) == nil {
			known := make([]string, fields.Len())
			for i := range known {
				known[i] = string(fields.Get(i).Name())
			}
			return fmt.Errorf("the body has an unknown field %.80q%s", name, fault.Suggest(name, known))
		}
	}
	// A Struct would round large integers, so args is passed on as text, in args_json.
	args := members["args"]
	argsJSON := fields.ByName("args_json")
	asText := len(args) > 0 && string(args) != "null" && argsJSON != nil
	if asText {
		if string(args) == "[]" { // PHP encodes an empty map this way.
			args = []byte("{}")
		}
		delete(members, "args")
		body, err = json.Marshal(members)
		if err != nil {
			return err
		}
	}
	if err := protojson.Unmarshal(body, into); err != nil {
		return explain(err, members, into)
	}
	if asText {
		if into.ProtoReflect().Has(argsJSON) {
			return errors.New("give args or args_json, not both")
		}
		if !utf8.Valid(args) {
			return errors.New("args: must be UTF-8")
		}
		into.ProtoReflect().Set(argsJSON, protoreflect.ValueOfString(string(args)))
	}
	return nil
}
