package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/cli/term"
)

// Check is one line of a doctor's report.
type Check struct {
	Name string `json:"check"`
	// Subject tells apart checks of one name, such as those of several gateways.
	Subject string `json:"subject"`
	// Status is "ok", "warning" or "failed".
	Status  string `json:"status"`
	Message string `json:"message"`
}

// Report prints a doctor's checks, and fails if any of them did.
func Report(w io.Writer, checks []Check, asJSON bool) error {
	var failed []string
	table := term.NewTable(w)
	for _, check := range checks {
		if check.Status == "failed" && !slices.Contains(failed, check.Name) {
			failed = append(failed, check.Name)
		}
		table.Row(check.Status, strings.TrimSpace(check.Name+" "+check.Subject), check.Message)
	}
	var err error
	if asJSON {
		err = WriteJSON(w, map[string][]Check{"checks": checks})
	} else {
		err = table.Flush()
	}
	if len(failed) > 0 {
		return cmp.Or(err, fmt.Errorf("failed: %s", strings.Join(failed, ", ")))
	}
	return err
}

// WriteJSON prints a value that is not a protobuf message of the API, as JSON that is safe for a terminal.
func WriteJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(term.JSONWriter{To: w})
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
