package querycmd

import (
	"encoding/csv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func columns(names ...string) *apiv1.QueryResponse {
	all := new(apiv1.QueryColumns)
	for _, name := range names {
		all.Columns = append(all.Columns, &apiv1.QueryColumn{Name: name})
	}
	return &apiv1.QueryResponse{Part: &apiv1.QueryResponse_Columns{Columns: all}}
}

func row(texts ...string) *apiv1.QueryResponse {
	one := new(apiv1.QueryRow)
	for _, text := range texts {
		one.Values = append(one.Values, &apiv1.QueryValue{Value: &apiv1.QueryValue_Text{Text: text}})
	}
	return &apiv1.QueryResponse{Part: &apiv1.QueryResponse_Rows{Rows: &apiv1.QueryRows{Rows: []*apiv1.QueryRow{one}}}}
}

func add(t *testing.T, p printer, parts ...*apiv1.QueryResponse) {
	t.Helper()
	for _, part := range parts {
		if err := p.Add(part); err != nil {
			t.Fatal(err)
		}
	}
}

func TestACSVCellStaysTextInASpreadsheet(t *testing.T) {
	for text, want := range map[string]string{
		"=1+1": "'=1+1", "+1": "'+1", "-1": "'-1", "@SUM(A1)": "'@SUM(A1)", "  =1": "'  =1", "\t=1": "\t'=1", "\r=1": "\n'=1", "a;\t=1": "a;\t'=1", "＝1": "'＝1",
		"a;=1": "a;'=1", "a\n=1": "a\n'=1", "a=1, \"b\"-2": "a=1, \"b\"-2", "": "",
	} {
		var out strings.Builder
		add(t, newCSV(&out), columns("agent", text), row("web-1", text))
		if got, err := csv.NewReader(strings.NewReader(out.String())).ReadAll(); err != nil || got[0][1] != want || got[1][1] != want {
			t.Errorf("%q became %q, %v", text, got, err)
		}
	}
}

func TestNoFormLetsACellActOnATerminal(t *testing.T) {
	const hostile = "\x1b]52;c;x\a\u009b2J\u202e\r"
	for _, form := range []struct{ json, csv bool }{{}, {json: true}, {csv: true}} {
		var out strings.Builder
		p := (&query{csv: form.csv}).printer(&out, form.json)
		add(t, p, columns(hostile), row(hostile))
		if err := p.Close(nil); err != nil || strings.ContainsAny(out.String(), "\x1b\a\u009b\u202e\r") || strings.Count(out.String(), "52;c;x") != 2 {
			t.Errorf("%+v printed %q, %v", form, &out, err)
		}
	}
}

type lines chan string

func (l lines) Write(text []byte) (int, error) { l <- string(text); return len(text), nil }

func TestATablePrintsRowsWithoutWaitingForTheEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out, began := make(lines, 1), time.Now()
		p := &table{to: out}
		add(t, p, columns("agent", "x"), row("web-10", "b"), row("db", ""))
		if got := <-out; got != "agent   x\ndb      -\nweb-10  b\n" || time.Since(began) != holdTime {
			t.Errorf("after %s, got %q", time.Since(began), got)
		}
		add(t, p, row("a", "c"))
		if got := <-out; got != "a       c\n" {
			t.Errorf("later, got %q", got)
		}
	})
}
