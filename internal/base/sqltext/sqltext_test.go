package sqltext

import (
	"slices"
	"strings"
	"testing"
)

func TestOnlyASemicolonOutsideQuotesAndCommentsEndsAStatement(t *testing.T) {
	for sql, want := range map[string][]string{
		"\uFEFF; SELECT 1 ;; -- done; really\r\n":  {"SELECT 1"},
		"SELECT ';', \"a;\", [;], `;` /* ; */, ''": {"SELECT ';', \"a;\", [;], `;` /* ; */, ''"},
		"SELECT 'it''s';SELECT 2":                  {"SELECT 'it''s'", "SELECT 2"},
		"SELECT 'open;":                            {"SELECT 'open;"},
		"/* nothing":                               nil,
	} {
		if got := Statements(sql); !slices.Equal(got, want) {
			t.Errorf("%q: got %q", sql, got)
		}
	}
}

func FuzzTokens(f *testing.F) {
	f.Add("SELECT 'a''b', \"c\", [d], `e` /* f */; FROM shell -- g\n(")
	f.Fuzz(func(t *testing.T, sql string) {
		if Calls(sql, "shell") && !strings.Contains(strings.ToLower(sql), "shell") {
			t.Fatal("found a call that is not there")
		}
		if !Calls("shell("+sql, "shell") || Calls("'"+strings.ReplaceAll(sql, "'", "''")+"'", "shell") {
			t.Fatal("what follows a call hid it, or a string counted as one")
		}
		for _, statement := range Statements(sql) {
			if again := Statements(statement); !slices.Equal(again, []string{statement}) {
				t.Fatalf("%q splits again into %q", statement, again)
			}
		}
	})
}
