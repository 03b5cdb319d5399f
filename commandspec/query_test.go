package commandspec

import (
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

func queryArgs(sql string) []byte {
	args, _ := json.Marshal(QueryArgs{SQL: sql})
	return args
}

func TestAQueryThatCallsShellOrReadsAFileUsesShell(t *testing.T) {
	type need struct{ usesShell, readOnly bool }
	plain, reads, runs := need{false, true}, need{true, true}, need{true, false}
	for sql, want := range map[string]need{
		`SELECT * FROM cpu_usage()`:                            plain,
		`SELECT 1 AS shell, (2)`:                               plain,
		`SELECT * FROM processes WHERE name IN ('shell', (1))`: plain,
		`SELECT 'it''s shell(1)' -- shell(2)`:                  plain,
		`SELECT myshell(1), shell2(1), éshell(1) /* shell( */`: plain,
		`SELECT * FROM "a""shell"('x')`:                        plain,
		`SELECT * FROM read_file('/etc/hosts', 0, 10)`:         reads,
		`SELECT * FROM shell('id', 5)`:                         runs,
		`SELECT * FROM main.SHELL /* */ ('id')`:                runs,
		"SELECT * FROM \"shell\" -- x\r\n('id')":               runs,
		"SELECT * FROM \uFEFFshell('id')":                      runs,
		`SELECT * FROM 'shell'('id')`:                          runs,
		"SELECT * FROM [read_file]('/a'), `Shell`('id')":       runs,
	} {
		s := MustBuiltin(Query).For(queryArgs(sql))
		got := need{slices.Equal(s.Uses, []string{Shell}), s.ReadOnly}
		if got != want || slices.Contains(s.Capabilities, "shell") != want.usesShell {
			t.Errorf("%s: uses %v, read-only %v, capabilities %v", sql, s.Uses, s.ReadOnly, s.Capabilities)
		}
	}
	if ping := MustBuiltin(Ping); !reflect.DeepEqual(ping.For(queryArgs("shell(")), ping) {
		t.Error("the args changed the spec of PING")
	}
}

func TestSQLThatCannotRunIsRefusedAtOnce(t *testing.T) {
	for sql, says := range map[string]string{" \n": "empty", "SELECT 1\x00": "NUL", strings.Repeat("x", wirelimit.SQLBytes+1): "limit"} {
		e := fault.From(MustBuiltin(Query).Check(queryArgs(sql)))
		if e == nil || e.Details["field"] != "sql" || !strings.Contains(e.Message, says) {
			t.Errorf("%.20q: %v", sql, e)
		}
	}
}
