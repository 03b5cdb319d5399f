package commandspec

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/sqltext"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// Query is the type of the command that answers SQL.
const Query = "QUERY"

// QueryArgs are the args of QUERY.
type QueryArgs struct {
	SQL string `json:"sql"`
	// MaxRows lowers the agent's limit on rows, unless it is 0.
	MaxRows int `json:"max_rows,omitempty"`
	// SkipBlankLines makes shell() leave out blank lines, and number only the others.
	SkipBlankLines bool `json:"skip_blank_lines,omitempty"`
	// EnvJSON is a JSON object of environment variables for shell(). It is secret. It is one text, so that the agent
	// does not mask its values in the result, where a mask could replace a number or a column's name.
	EnvJSON string `json:"env_json,omitempty"`
}

// Env returns the variables in EnvJSON. Its error quotes none of them.
func (a QueryArgs) Env() (map[string]string, error) {
	var env map[string]string
	if a.EnvJSON != "" && (json.Unmarshal([]byte(a.EnvJSON), &env) != nil || checkEnv(variableName(), nil, env) != nil) {
		return nil, fault.Field("env_json", `must be a JSON object of environment variables, such as {"NAME": "value"}`)
	}
	return env, nil
}

func (a QueryArgs) check() error {
	if len(a.SQL) > wirelimit.SQLBytes {
		return fault.Field("sql", "%d bytes is over the limit of %d", len(a.SQL), wirelimit.SQLBytes)
	}
	if strings.TrimSpace(a.SQL) == "" {
		return fault.Field("sql", "must not be empty")
	}
	if _, err := a.Env(); err != nil {
		return err
	}
	return checkNoNUL("sql", a.SQL)
}

// For returns the spec that applies to a job with these args. For most commands that is s itself. A QUERY that calls
// read_file or shell also uses SHELL, and a QUERY that calls shell is not read-only.
func (s Spec) For(args []byte) Spec {
	if s.Type != Query {
		return s
	}
	var query QueryArgs
	if clean, err := Canonical(args); err != nil || json.Unmarshal(clean, &query) != nil {
		return s // Check refuses these args.
	}
	// An agent offers each of these two tables only if a call to it was detected here.
	// So an undetected call fails, and bypasses no permission.
	shell, readFile := sqltext.Calls(query.SQL, "shell"), sqltext.Calls(query.SQL, "read_file")
	if shell || readFile {
		s.Uses = slices.Concat(s.Uses, []string{Shell})
		s.Capabilities = slices.Concat(s.Capabilities, MustBuiltin(Shell).Capabilities)
		s.ReadOnly = s.ReadOnly && !shell
	}
	return s
}
