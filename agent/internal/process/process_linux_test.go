package process

import (
	"os"
	"strings"
	"testing"
	"time"
)

func TestWhatIsInAPipeAtItsDeadlineIsNotLost(t *testing.T) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer closeAll([]*os.File{r, w})
	if _, err := w.WriteString("last words"); err != nil {
		t.Fatal(err)
	}
	if err := r.SetDeadline(time.Unix(1, 0)); err != nil {
		t.Fatal(err)
	}
	var got strings.Builder
	if drain(r, &got); got.String() != "last words" {
		t.Errorf("got %q", got.String())
	}
}

func TestOutputKeepsTheEnd(t *testing.T) {
	got, exitCode, err := Output(t.Context(), []string{"sh", "-c", "seq 100000; exit 2"}, 13)
	if got != "99999\n100000" || exitCode != 2 || err != nil {
		t.Errorf("got %q, %d, %v", got, exitCode, err)
	}
}

func TestAProcessCannotDisguiseItselfByItsName(t *testing.T) {
	rest := strings.Repeat(" 1", 20)
	if got, ok := parseStat(9, "9 (a) Z 1 1 (b) S 7 8"+rest); !ok || got != (Info{PID: 9, Parent: 7, Group: 8, Name: "a) Z 1 1 (b"}) {
		t.Errorf("got %+v, %v", got, ok)
	}
	if _, ok := parseStat(9, "9 (a) Z 7 8"+rest); ok {
		t.Error("a zombie counts as alive")
	}
}

func FuzzParseStat(f *testing.F) {
	f.Add("9 (nginx) S 7 8" + strings.Repeat(" 1", 20))
	f.Fuzz(func(t *testing.T, stat string) {
		if d, ok := parseDetails(stat, stat); ok && !strings.Contains(stat, "("+d.Name+")") {
			t.Errorf("got %+v", d)
		}
		if p, ok := parseStat(9, stat); ok && !strings.Contains(stat, "("+p.Name+")") {
			t.Errorf("got %+v", p)
		}
	})
}
