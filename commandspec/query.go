package commandspec

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/fault"
	"github.com/yakgate/yakgate/internal/limits"
)

// Query is the type of the command that answers SQL.
const Query = "QUERY"

// QueryArgs are the args of QUERY.
type QueryArgs struct {
	SQL string `json:"sql"`
	// MaxRows lowers the agent's limit on rows, unless it is 0.
	MaxRows int `json:"max_rows,omitempty"`
}

func (a QueryArgs) check() error {
	if len(a.SQL) > limits.SQLBytes {
		return fault.Field("sql", "%d bytes is over the limit of %d", len(a.SQL), limits.SQLBytes)
	}
	if strings.TrimSpace(a.SQL) == "" {
		return fault.Field("sql", "must not be empty")
	}
	return checkNoNUL("sql", a.SQL)
}

// For returns the spec that holds for a job with these args, which for most
// commands is s. A QUERY that calls read_file or shell also uses SHELL, and one
// that calls shell is not read-only.
func (s Spec) For(args []byte) Spec {
	if s.Type != Query {
		return s
	}
	var query QueryArgs
	if clean, err := Canonical(args); err != nil || json.Unmarshal(clean, &query) != nil {
		return s // Check refuses these args.
	}
	shell, readFile := calls(query.SQL, "shell"), calls(query.SQL, "read_file")
	if shell || readFile {
		s.Uses = slices.Concat(s.Uses, []string{Shell})
		s.Capabilities = slices.Concat(s.Capabilities, MustBuiltin(Shell).Capabilities)
		s.ReadOnly = s.ReadOnly && !shell
	}
	return s
}

// calls reports whether SQL has a name, bare or quoted, before a parenthesis. An
// agent offers shell and read_file only where For found them, so a call that this
// misses fails, and gets round nothing.
func calls(sql, name string) bool {
	named := false
	for sql != "" {
		token, size := nextToken(sql)
		if sql[0] == '(' && named {
			return true
		}
		if sql = sql[size:]; token != "" {
			named = len(token) == len(name) && strings.EqualFold(token, name)
		}
	}
	return false
}

// nextToken returns the first token of SQL without its quotes, and how many bytes
// it takes, which is at least one. White space and comments are empty tokens.
func nextToken(sql string) (token string, size int) {
	through := func(from int, end string) int {
		if i := strings.Index(sql[from:], end); i >= 0 {
			return from + i + len(end)
		}
		return len(sql)
	}
	switch c := sql[0]; {
	case c <= ' ':
		return "", 1
	case strings.HasPrefix(sql, "\uFEFF"):
		return "", len("\uFEFF")
	case strings.HasPrefix(sql, "--"):
		return "", through(2, "\n")
	case strings.HasPrefix(sql, "/*"):
		return "", through(2, "*/")
	case c == '[':
		size = through(1, "]")
	case c == '\'' || c == '"' || c == '`':
		// A doubled quote stands for itself.
		for size = through(1, sql[:1]); size < len(sql) && sql[size] == c; {
			size = through(size+1, sql[:1])
		}
	default:
		for size < len(sql) && inWord(sql[size]) {
			size++
		}
		size = max(size, 1)
		return sql[:size], size
	}
	if size <= 2 {
		return sql[:size], size
	}
	return sql[1 : size-1], size
}

func inWord(c byte) bool {
	return c >= 0x80 || c == '_' || c == '$' || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z'
}
