package main

import (
	"bytes"
	"encoding/json"

	"google.golang.org/protobuf/reflect/protoreflect"
)

// document has the parts of OpenAPI 3.1 that the generator writes. The raw parts pass through from base.yaml.
type document struct {
	OpenAPI    string                           `json:"openapi"`
	Info       json.RawMessage                  `json:"info"`
	Servers    json.RawMessage                  `json:"servers"`
	Security   json.RawMessage                  `json:"security"`
	Tags       []tag                            `json:"tags"`
	Paths      map[string]map[string]*operation `json:"paths"`
	Webhooks   json.RawMessage                  `json:"webhooks"`
	Components components                       `json:"components"`
	// Replies names the messages that only base.yaml refers to. It is left out of the output.
	Replies []protoreflect.FullName `json:"x-replies,omitempty"`
}

type tag struct {
	Name        string `json:"name"`
	Description string `json:"description,omitempty"`
}

type components struct {
	SecuritySchemes json.RawMessage            `json:"securitySchemes"`
	Parameters      json.RawMessage            `json:"parameters"`
	Responses       json.RawMessage            `json:"responses"`
	Schemas         map[string]json.RawMessage `json:"schemas"`
}

type operation struct {
	OperationID string               `json:"operationId"`
	Tags        []string             `json:"tags,omitempty"`
	Description string               `json:"description,omitempty"`
	Security    json.RawMessage      `json:"security,omitempty"`
	Parameters  []parameter          `json:"parameters,omitempty"`
	RequestBody *requestBody         `json:"requestBody,omitempty"`
	Responses   map[string]*response `json:"responses"`
}

type parameter struct {
	Ref         string  `json:"$ref,omitempty"`
	Name        string  `json:"name,omitempty"`
	In          string  `json:"in,omitempty"`
	Description string  `json:"description,omitempty"`
	Required    bool    `json:"required,omitempty"`
	Style       string  `json:"style,omitempty"`
	Explode     bool    `json:"explode,omitempty"`
	Schema      *schema `json:"schema,omitempty"`
}

type requestBody struct {
	Required bool                 `json:"required,omitempty"`
	Content  map[string]mediaType `json:"content"`
}

type response struct {
	Ref         string               `json:"$ref,omitempty"`
	Description string               `json:"description,omitempty"`
	Content     map[string]mediaType `json:"content,omitempty"`
	// Events has the schema of the data of each server-sent event, by the event's name.
	Events map[string]*schema `json:"x-events,omitempty"`
}

type mediaType struct {
	Schema *schema `json:"schema,omitempty"`
}

func jsonContent(s *schema) map[string]mediaType {
	return map[string]mediaType{"application/json": {s}}
}

// schema has the keywords of JSON Schema 2020-12 that the generator writes.
type schema struct {
	Ref         string   `json:"$ref,omitempty"`
	Description string   `json:"description,omitempty"`
	Type        types    `json:"type,omitempty"`
	Format      string   `json:"format,omitempty"`
	Encoding    string   `json:"contentEncoding,omitempty"`
	Pattern     string   `json:"pattern,omitempty"`
	Const       string   `json:"const,omitempty"`
	Enum        []string `json:"enum,omitempty"`

	Minimum       *int32 `json:"minimum,omitempty"`
	Maximum       *int32 `json:"maximum,omitempty"`
	MinLength     uint64 `json:"minLength,omitempty"`
	MaxLength     uint64 `json:"maxLength,omitempty"`
	MaxItems      uint64 `json:"maxItems,omitempty"`
	MaxProperties uint64 `json:"maxProperties,omitempty"`

	Items      *schema            `json:"items,omitempty"`
	Required   []string           `json:"required,omitempty"`
	Properties map[string]*schema `json:"properties,omitempty"`
	// Additional and Unevaluated are a schema or a boolean.
	Additional  json.RawMessage `json:"additionalProperties,omitempty"`
	Unevaluated json.RawMessage `json:"unevaluatedProperties,omitempty"`

	AllOf []*schema `json:"allOf,omitempty"`
	OneOf []*schema `json:"oneOf,omitempty"`
	Not   *schema   `json:"not,omitempty"`
}

var (
	anything = json.RawMessage("true")
	nothing  = json.RawMessage("false")
)

const schemaPrefix = "#/components/schemas/"

func ref(name string) *schema { return &schema{Ref: schemaPrefix + name} }

func (s *schema) raw() json.RawMessage {
	text, _ := json.Marshal(s) // Every field of a schema can be encoded.
	return text
}

// orNull returns a schema that also allows null.
func (s *schema) orNull() *schema {
	if s.Ref != "" {
		return &schema{OneOf: []*schema{s, {Type: types{"null"}}}}
	}
	s.Type = append(s.Type, "null")
	return s
}

// types is the keyword "type". A single type is written as a string, which more tools can read.
type types []string

func (t types) MarshalJSON() ([]byte, error) {
	if len(t) == 1 {
		return json.Marshal(t[0])
	}
	return json.Marshal([]string(t))
}

func (t *types) UnmarshalJSON(text []byte) error {
	*t = types{""}
	return json.Unmarshal(text, &(*t)[0])
}

// unmarshalStrictly refuses a keyword that the types above lack, because it would be missing from the output.
func unmarshalStrictly(text []byte, into *document) error {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	return decoder.Decode(into)
}
