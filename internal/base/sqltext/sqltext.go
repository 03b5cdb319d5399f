// Package sqltext scans SQL text without a database, so that a gateway and an agent reach the same verdict on a
// query. It distinguishes names, strings and comments as SQLite does, and accepts any bytes.
package sqltext

import "strings"

// Calls reports whether SQL has a name, bare or quoted, before a parenthesis.
func Calls(sql, name string) bool {
	named := false
	for sql != "" {
		if sql[0] == '(' && named {
			return true
		}
		token, size := nextToken(sql)
		sql = sql[size:]
		if token != "" {
			named = len(token) == len(name) && strings.EqualFold(token, name)
		}
	}
	return false
}

// Statements splits SQL at its semicolons, and leaves out the parts that hold
// nothing but white space and comments.
func Statements(sql string) []string {
	var all []string
	from, to := -1, 0
	for at := 0; at <= len(sql); {
		if at == len(sql) || sql[at] == ';' {
			if from >= 0 {
				all = append(all, sql[from:to])
			}
			from = -1
			at++
			continue
		}
		token, size := nextToken(sql[at:])
		if token != "" {
			to = at + size
			if from < 0 {
				from = at
			}
		}
		at += size
	}
	return all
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
