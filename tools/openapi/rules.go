package main

import (
	"slices"
	"strings"

	"buf.build/gen/go/bufbuild/protovalidate/protocolbuffers/go/buf/validate"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// neverNull lists the fields that hold a message and are set in every reply, so that clients need not check them.
var neverNull = []protoreflect.FullName{
	"Batch.counts", "Batch.created_at", "Batch.plan",
	"CheckStoreResponse.report",
	"CreateKeyResponse.key", "CreateTokenResponse.token", "CreateWebhookResponse.webhook",
	"ErrorResponse.error",
	"Event.time",
	"ExplainJobResponse.job",
	"GetConfigResponse.config",
	"Job.created_at",
	"Rollout.counts", "Rollout.created_at",
	"Token.created_at", "Token.expires_at",
	"Webhook.created_at",
	"WhoAmIResponse.key", "WhoAmIResponse.tenant",
}

// requiredByHandler lists the required fields that have no validation rule, because their method gives a better error.
var requiredByHandler = []protoreflect.FullName{
	"AddPackageRequest.sha256", "AddPackageRequest.version",
	"QueryRequest.sql",
	"SetConnectionSettingsRequest.destinations",
	"UploadPackageRequest.size",
}

func listed(list []protoreflect.FullName, field protoreflect.FieldDescriptor) bool {
	return slices.Contains(list, protoreflect.FullName(strings.TrimPrefix(string(field.FullName()), string(apiPackage)+".")))
}

// nullable reports whether a reply may have null for a field.
func nullable(field protoreflect.FieldDescriptor) bool {
	return field.HasPresence() && field.ContainingOneof() == nil && !listed(neverNull, field)
}

func rulesOf(field protoreflect.FieldDescriptor) *validate.FieldRules {
	return proto.GetExtension(field.Options(), validate.E_Field).(*validate.FieldRules)
}

// required reports whether the gateway refuses a request that leaves a field out.
func required(field protoreflect.FieldDescriptor) bool {
	rules := rulesOf(field)
	allowed := rules.GetEnum().GetIn()
	return rules.GetRequired() || rules.GetString().GetMinLen() > 0 ||
		len(allowed) > 0 && !slices.Contains(allowed, 0) || listed(requiredByHandler, field)
}

// constrain adds a field's validation rules to its schema.
func constrain(described *schema, field protoreflect.FieldDescriptor) {
	rules := rulesOf(field)
	described.MinLength = rules.GetString().GetMinLen()
	// JSON Schema counts characters. A text with more characters than this also has more bytes.
	described.MaxLength = rules.GetString().GetMaxBytes()
	described.MaxItems = rules.GetRepeated().GetMaxItems()
	described.MaxProperties = rules.GetMap().GetMaxPairs()
	if rules.GetInt32().HasGte() {
		described.Minimum = new(rules.GetInt32().GetGte())
	}
	if rules.GetInt32().HasLte() {
		described.Maximum = new(rules.GetInt32().GetLte())
	}
	if allowed := rules.GetEnum().GetIn(); len(allowed) > 0 {
		*described = schema{Type: types{"string"}}
		for _, number := range allowed {
			value := field.Enum().Values().ByNumber(protoreflect.EnumNumber(number))
			described.Enum = append(described.Enum, string(value.Name()))
		}
	}
}
