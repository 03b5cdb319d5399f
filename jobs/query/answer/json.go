package answer

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"math"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// JSON writes the document as the parts arrive, with one row on each line. No write splits
// a character.
type JSON struct {
	to             io.Writer
	tally          Tally
	out            bytes.Buffer
	begun, hasRows bool
}

// NewJSON returns a JSON that has written nothing.
func NewJSON(to io.Writer) *JSON { return &JSON{to: to} }

// Add takes each part of the stream.
func (j *JSON) Add(part *apiv1.QueryResponse) error {
	j.tally.Add(part)
	if part.GetColumns() != nil {
		j.begin(part.GetColumns().GetColumns())
	}
	for _, row := range part.GetRows().GetRows() {
		if j.hasRows {
			j.out.WriteByte(',')
		}
		j.hasRows = true
		j.out.WriteString("\n[")
		for i, value := range row.GetValues() {
			if i > 0 {
				j.out.WriteByte(',')
			}
			j.value(value)
		}
		j.out.WriteByte(']')
	}
	_, err := j.out.WriteTo(j.to)
	return err
}

func (j *JSON) begin(columns []*apiv1.QueryColumn) {
	names := make([]string, len(columns))
	for i, c := range columns {
		names[i] = c.GetName()
	}
	j.begun = true
	j.out.WriteString(`{"columns":`)
	encode(&j.out, names)
	j.out.WriteString(`,"rows":[`)
}

func (j *JSON) value(value *apiv1.QueryValue) {
	switch v := value.GetValue().(type) {
	case nil:
		j.out.WriteString("null")
	case *apiv1.QueryValue_Text:
		encode(&j.out, v.Text)
	case *apiv1.QueryValue_Blob:
		encode(&j.out, append([]byte{}, v.Blob...)) // an empty blob must not become null
	default:
		if math.IsInf(value.GetReal(), 0) { // JSON has no number for infinity
			encode(&j.out, Text(value))
		} else {
			j.out.WriteString(Text(value))
		}
	}
}

// Close ends the document. broken is the error that ended the stream, if any.
func (j *JSON) Close(broken error) error {
	if !j.begun {
		j.begin(nil)
	}
	if j.hasRows {
		j.out.WriteByte('\n')
	}
	fmt.Fprintf(&j.out, `],"targets":%d,"failed":`, j.tally.Targets)
	encode(&j.out, hostsOf(j.tally.Failed))
	j.out.WriteString(`,"cut_off":`)
	encode(&j.out, hostsOf(j.tally.CutOff))
	j.out.WriteString(`,"error":`)
	encode(&j.out, failureOf(fault.From(cmp.Or(broken, j.tally.Err())).Proto()))
	j.out.WriteString("}\n")
	_, err := j.out.WriteTo(j.to)
	return err
}

type host struct {
	Name     string   `json:"name"`
	ServerID string   `json:"server_id"`
	Rows     uint64   `json:"rows"`
	Error    *failure `json:"error,omitempty"`
	Reason   string   `json:"reason,omitempty"`
}

func hostsOf(from []*apiv1.QueryHost) []host {
	hosts := make([]host, len(from))
	for i, h := range from {
		hosts[i] = host{h.GetName(), h.GetServerId(), h.GetRows(), failureOf(h.GetError()), h.GetCutOff()}
	}
	return hosts
}

// failure is an error in the form that the rest of the API uses.
type failure struct {
	Code      string            `json:"code"`
	Message   string            `json:"message"`
	Retryable bool              `json:"retryable"`
	Details   map[string]string `json:"details"`
}

func failureOf(e *agentv1.Error) *failure {
	if e == nil {
		return nil
	}
	f := &failure{e.GetCode().String(), e.GetMessage(), e.GetRetryable(), e.GetDetails()}
	if f.Details == nil {
		f.Details = map[string]string{}
	}
	return f
}

func encode[T string | []byte | []string | []host | *failure](out *bytes.Buffer, value T) {
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(value) // these types cannot fail
	out.Truncate(out.Len() - len("\n"))
}
