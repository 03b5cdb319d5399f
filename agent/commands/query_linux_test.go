package commands

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery/querytest"
	"github.com/yakgate/yakgate/commandspec"
)

func queryAndPage(t *testing.T) (command.Command, string) {
	dir := t.TempDir()
	all, _, err := New(Config{Docker: Docker{Socket: filepath.Join(dir, "none.sock")}}, dir)
	if err != nil {
		t.Fatal(err)
	}
	page, err := os.ReadFile("../../docs/use/sql.md")
	if err != nil {
		t.Fatal(err)
	}
	return commandtest.Find(t, all, commandspec.Query), string(page)
}

func TestThePageListsEveryTableWithItsColumns(t *testing.T) {
	query, page := queryAndPage(t)
	_, section, _ := strings.Cut(page, "\n## Tables\n")
	section, _, _ = strings.Cut(section, "\n## ")
	var documented, offered []string
	for _, row := range regexp.MustCompile("(?m)^\\| `(\\w+)[^|]*\\|([^|]*)\\|([^|]*)\\|$").FindAllStringSubmatch(strings.ReplaceAll(section, "\r", ""), -1) {
		for extra, cell := range row[2:] {
			for _, column := range regexp.MustCompile("`(\\w+)`").FindAllStringSubmatch(cell, -1) {
				documented = append(documented, fmt.Sprint(row[1], ".", column[1], " ", extra))
			}
		}
	}
	for _, row := range querytest.MustRun(t, query, "SELECT table_name, name, extra FROM table_columns").Rows {
		offered = append(offered, fmt.Sprint(row[0].Text(), ".", row[1].Text(), " ", row[2]))
	}
	byTable := func(a, b string) int { return strings.Compare(strings.Split(a, ".")[0], strings.Split(b, ".")[0]) }
	slices.SortStableFunc(documented, byTable)
	slices.SortStableFunc(offered, byTable)
	if !slices.Equal(documented, offered) {
		t.Errorf("the page has\n%q\nand the agent has\n%q", documented, offered)
	}
}

func TestEveryTableAnswersWithValuesOfItsColumnsTypes(t *testing.T) {
	query, _ := queryAndPage(t)
	const tables = "SELECT table_name, group_concat(name) FROM table_columns WHERE table_name NOT IN ('shell', 'read_file') GROUP BY 1"
	for _, table := range querytest.MustRun(t, query, tables).Rows {
		got := querytest.MustRun(t, query, "SELECT "+table[1].Text()+" FROM "+table[0].Text()+"()")
		for _, row := range got.Rows {
			for i, v := range row {
				if !v.IsNull() && v.Type() != got.Columns[i].Type {
					t.Errorf("%s: %v holds %v", table[0], got.Columns[i], v)
				}
			}
		}
	}
}

func TestThePagesExamplesRun(t *testing.T) {
	query, page := queryAndPage(t)
	examples := regexp.MustCompile(`(?m)^SELECT [^;]*;`).FindAllString(page, -1)
	if len(examples) == 0 {
		t.Error("the page has no examples")
	}
	for _, sql := range examples {
		querytest.MustRun(t, query, sql)
	}
}
