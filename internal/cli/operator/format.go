package operator

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
)

// Word formats an enum's value for people: "succeeded" for JOB_STATE_SUCCEEDED. It returns "" for the unspecified
// value.
func Word(e protoreflect.Enum) string { return word(e.Descriptor().Values(), e.Number()) }

func word(values protoreflect.EnumValueDescriptors, number protoreflect.EnumNumber) string {
	value := values.ByNumber(number)
	switch {
	case number == 0:
		return ""
	case value == nil: // from a newer gateway
		return fmt.Sprint(number)
	}
	return strings.ToLower(strings.TrimPrefix(string(value.Name()), prefix(values)))
}

func prefix(values protoreflect.EnumValueDescriptors) string {
	return strings.TrimSuffix(string(values.ByNumber(0).Name()), "UNSPECIFIED")
}

// Enums parses the values of a flag as enum values. It accepts both "succeeded" and JOB_STATE_SUCCEEDED.
func Enums[E interface {
	~int32
	protoreflect.Enum
}](flag string, texts ...string) ([]E, error) {
	values := E(0).Descriptor().Values()
	var words []string
	for i := 1; i < values.Len(); i++ {
		words = append(words, word(values, values.Get(i).Number()))
	}
	var enums []E
	for _, text := range texts {
		chosen, err := config.Choose(strings.TrimPrefix(text, prefix(values)), words)
		if err != nil {
			return nil, cli.Usage("%s: %w", flag, err)
		}
		enums = append(enums, E(values.Get(1+slices.Index(words, chosen)).Number()))
	}
	return enums, nil
}

// CommandType converts a command's type to the API's form: site-create becomes SITE_CREATE.
func CommandType(typed string) string { return strings.ToUpper(strings.ReplaceAll(typed, "-", "_")) }

// ParsePairs reads the K=V values of a flag.
func ParsePairs(flag string, texts []string) (map[string]string, error) {
	pairs := map[string]string{}
	for _, text := range texts {
		key, value, ok := strings.Cut(text, "=")
		if !ok || key == "" {
			return nil, cli.Usage("%s: %.64q is not KEY=VALUE", flag, text)
		}
		if earlier, repeated := pairs[key]; repeated && earlier != value {
			return nil, cli.Usage("%s: %.64q is given two values", flag, key)
		}
		pairs[key] = value
	}
	return pairs, nil
}

// Pairs formats a map as sorted K=V pairs.
func Pairs(pairs map[string]string) string {
	var texts []string
	for _, key := range slices.Sorted(maps.Keys(pairs)) {
		texts = append(texts, key+"="+pairs[key])
	}
	return strings.Join(texts, ",")
}

// Seconds rounds a flag's duration up to whole seconds, so that a short one does not become 0, which means unset.
func Seconds(d time.Duration) int32 { return int32(min(math.Ceil(d.Seconds()), math.MaxInt32)) }

// Time formats a time in the user's zone. It returns "" for nil.
func Time(t *timestamppb.Timestamp) string {
	if t == nil {
		return ""
	}
	return t.AsTime().Local().Format(time.RFC3339)
}

// Relative formats a time roughly, as "5m ago" or "in 3h". It returns "" for nil.
func Relative(t *timestamppb.Timestamp) string {
	if t == nil {
		return ""
	}
	d := time.Until(t.AsTime())
	unit := time.Second
	for _, larger := range []time.Duration{time.Minute, time.Hour, 24 * time.Hour} {
		if d.Abs() >= 2*larger {
			unit = larger
		}
	}
	d = d.Round(unit)
	switch {
	case d == 0:
		return "now"
	case d > 0:
		return "in " + config.FormatDuration(d)
	}
	return config.FormatDuration(-d) + " ago"
}

// If returns text if the condition holds, and otherwise "".
func If(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}
