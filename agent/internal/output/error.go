package output

import (
	"maps"
	"slices"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Error returns an error's wire form, with secrets masked and each part cut to its limit.
func (m Mask) Error(e *fault.Error) *agentv1.Error {
	if e == nil {
		return nil
	}
	p := &agentv1.Error{
		Code: e.Code, Retryable: e.Retryable,
		Message: m.Text(e.Message, wirelimit.MessageBytes), Details: map[string]string{},
	}
	keys := slices.Sorted(maps.Keys(e.Details))
	for _, key := range keys[:min(len(keys), wirelimit.MetadataPairs)] {
		p.Details[m.Text(key, wirelimit.NameBytes)] = m.Text(e.Details[key], wirelimit.MessageBytes)
	}
	return p
}
