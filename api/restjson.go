package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"unicode/utf8"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/yakgate/yakgate/internal/fault"
)

// restJSON is protojson, with a request's args taken as they were written and its
// mistakes explained.
type restJSON struct{ runtime.JSONPb }

func (j *restJSON) Marshal(v any) ([]byte, error) {
	if m, ok := v.(proto.Message); ok {
		return jsonLine(m)
	}
	return j.JSONPb.Marshal(v)
}

// jsonLine is a message as one line. protojson adds spaces that differ from build
// to build, which would break scripts that use sed.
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

// quotedValue is the end of protojson's errors, which may be a secret.
var quotedValue = regexp.MustCompile(`(?s)^proto:.|(invalid value for [^:]*): .*`)

func decodeRequest(body []byte, into proto.Message) error {
	var members map[string]json.RawMessage
	if err := json.Unmarshal(body, &members); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return fmt.Errorf("the body is not JSON: %w, at byte %d", err, syntax.Offset)
		}
		return errors.New("the body must be a JSON object")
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
	// A Struct would round large integers, so args go on as text.
	args, argsJSON := members["args"], fields.ByName("args_json")
	asText := len(args) > 0 && string(args) != "null" && argsJSON != nil
	if asText {
		if string(args) == "[]" { // how PHP spells an empty map
			args = []byte("{}")
		}
		delete(members, "args")
		var err error
		if body, err = json.Marshal(members); err != nil {
			return err
		}
	}
	if err := protojson.Unmarshal(body, into); err != nil {
		return errors.New(quotedValue.ReplaceAllString(err.Error(), "$1"))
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
