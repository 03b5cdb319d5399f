package main

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"google.golang.org/genproto/googleapis/api/annotations"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/yakgate/yakgate/api/server"
	"github.com/yakgate/yakgate/internal/access"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// servicesOf lists the API's services by name.
func servicesOf(files *protoregistry.Files) (services []protoreflect.ServiceDescriptor) {
	files.RangeFilesByPackage(apiPackage, func(file protoreflect.FileDescriptor) bool {
		for i := range file.Services().Len() {
			services = append(services, file.Services().Get(i))
		}
		return true
	})
	slices.SortFunc(services, func(a, b protoreflect.ServiceDescriptor) int { return cmp.Compare(a.Name(), b.Name()) })
	return services
}

// route is what a method's http annotation says.
type route struct {
	verb, path string
	// inPath has the names of the request's fields that are in the path.
	inPath []string
	// hasBody says that the other fields are in a JSON body, and not in the query.
	hasBody bool
}

var pathField = regexp.MustCompile(`\{([^}]*)\}`)

func routeOf(method protoreflect.MethodDescriptor) (route, error) {
	rule := proto.GetExtension(method.Options(), annotations.E_Http).(*annotations.HttpRule)
	verb := rule.ProtoReflect().WhichOneof(rule.ProtoReflect().Descriptor().Oneofs().ByName("pattern"))
	if verb == nil {
		return route{}, errors.New("it has no route; add the option google.api.http")
	}
	if !slices.Contains([]string{"", "*"}, rule.GetBody()) || rule.GetResponseBody() != "" || len(rule.GetAdditionalBindings()) > 0 {
		return route{}, errors.New("the generator can describe only one route for a method, with whole messages as its bodies")
	}
	r := route{verb: verb.TextName(), path: rule.ProtoReflect().Get(verb).String(), hasBody: rule.GetBody() != ""}
	for _, match := range pathField.FindAllStringSubmatch(r.path, -1) {
		if method.Input().Fields().ByTextName(match[1]) == nil {
			return route{}, fmt.Errorf("%s in its path is not the name of a field", match[0])
		}
		r.inPath = append(r.inPath, match[1])
	}
	return r, nil
}

// addOperation describes a method. It keeps the parameters and the reply that base.yaml has for the method's route.
func (d *document) addOperation(schemas *schemaSet, method protoreflect.MethodDescriptor) error {
	r, err := routeOf(method)
	if err != nil {
		return err
	}
	if d.Paths[r.path] == nil {
		d.Paths[r.path] = map[string]*operation{}
	}
	op := cmp.Or(d.Paths[r.path][r.verb], new(operation))
	d.Paths[r.path][r.verb] = op
	op.OperationID = string(method.Name())
	op.Tags = []string{string(method.Parent().Name())}
	op.Description = paragraphs(comment(method), whoMayCall(method))
	op.Parameters = slices.Concat(schemas.fieldParameters(method.Input(), r), op.Parameters, headers(method.Input(), r))
	if r.hasBody {
		op.RequestBody = &requestBody{Content: jsonContent(schemas.request(method.Input(), r.inPath))}
		for field := range fieldsOf(method.Input()) {
			if required(field) && !slices.Contains(r.inPath, field.TextName()) {
				op.RequestBody.Required = true
			}
		}
	}
	if op.Responses == nil {
		op.Responses = map[string]*response{}
	}
	op.Responses["default"] = &response{Ref: "#/components/responses/Error"}
	switch {
	case op.Responses["200"] != nil:
	case method.IsStreamingServer():
		return errors.New("it streams, so describe its reply in base.yaml")
	default:
		op.Responses["200"] = &response{Description: "The call succeeded.", Content: jsonContent(schemas.reply(method.Output()))}
	}
	return nil
}

// whoMayCall asks the table of permissions for the least key that may call a method.
func whoMayCall(method protoreflect.MethodDescriptor) string {
	name := fmt.Sprintf("/%s/%s", method.Parent().FullName(), method.Name())
	for role := apiv1.Role_ROLE_VIEWER; role <= apiv1.Role_ROLE_ADMIN; role++ {
		if server.Authorize(access.Principal{Role: role}, name) == nil {
			return fmt.Sprintf("The API key needs the role `%s` or a higher one.", role)
		}
	}
	return "The API key must be an owner key."
}

func headers(request protoreflect.MessageDescriptor, r route) []parameter {
	const prefix = "#/components/parameters/"
	common := []parameter{{Ref: prefix + "Tenant"}, {Ref: prefix + "Traceparent"}}
	// In a GET, the field is a filter.
	if request.Fields().ByName("idempotency_key") != nil && r.verb != "get" {
		return append(common, parameter{Ref: prefix + "IdempotencyKey"})
	}
	return common
}

// fieldParameters describes the fields of a request that are in the path or the query.
func (s *schemaSet) fieldParameters(request protoreflect.MessageDescriptor, r route) (parameters []parameter) {
	for field := range fieldsOf(request) {
		if slices.Contains(r.inPath, field.TextName()) {
			parameters = append(parameters, parameter{
				Name: field.TextName(), In: "path", Required: true, Description: comment(field), Schema: s.field(field, inRequest),
			})
		} else if !r.hasBody {
			parameters = append(parameters, s.queryParameters("", field)...)
		}
	}
	return parameters
}

// queryParameters describes a field. A field that holds a message becomes several parameters, as in filter.types.
func (s *schemaSet) queryParameters(prefix string, field protoreflect.FieldDescriptor) (parameters []parameter) {
	name := prefix + field.TextName()
	if message := field.Message(); message != nil && !field.IsMap() && !wellKnown(message) {
		for inner := range fieldsOf(message) {
			parameters = append(parameters, s.queryParameters(name+".", inner)...)
		}
		return parameters
	}
	p := parameter{Name: name, In: "query", Required: required(field), Description: comment(field), Schema: s.field(field, inRequest)}
	if field.IsMap() {
		p.Style, p.Explode = "deepObject", true
		p.Description = paragraphs(p.Description, fmt.Sprintf("Write each pair as `%s[KEY]=VALUE`.", name))
	}
	return []parameter{p}
}
