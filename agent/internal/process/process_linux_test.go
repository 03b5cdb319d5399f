package process

import (
	"context"
	"errors"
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
	if copyOutput(r, &got); got.String() != "last words" {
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
	if got, ok := parseStat(9, "9 (a) Z 1 1 (b) S 7 8"+rest); !ok || got != (Info{PID: 9, Parent: 7, Group: 8, Session: 1, StartTicks: 1, Name: "a) Z 1 1 (b"}) {
		t.Errorf("got %+v, %v", got, ok)
	}
	if got, ok := parseStat(9, "9 (a) Z 7 8"+rest); !ok || !got.Exited {
		t.Error("a zombie counts as alive")
	}
}

func FuzzAProcessNameCannotChangeItsStat(f *testing.F) {
	f.Add("sh")
	f.Add("a) Z 1 2 3 (\n")
	f.Fuzz(func(t *testing.T, name string) {
		got, ok := parseStat(9, "9 ("+name+") S 1 7 8 0 -1 0 0 0 0 0 0 0 0 0 20 0 1 0 4242 0 0\n")
		if want := (Info{PID: 9, Parent: 1, Group: 7, Session: 8, Name: name, StartTicks: 4242}); !ok || got != want {
			t.Fatalf("got %+v", got)
		}
	})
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

// cancelOnWrite ends a context when the program prints.
type cancelOnWrite context.CancelFunc

func (cancel cancelOnWrite) Write(p []byte) (int, error) {
	cancel()
	return len(p), nil
}

func TestAProgramThatEndsAsItIsStoppedEitherFinishedOrWasSignalled(t *testing.T) {
	for range 20 {
		ctx, cancel := context.WithCancel(t.Context())
		exitCode, err := Run(ctx, Program{Argv: []string{"sh", "-c", "echo; exit 7"}, Stdout: cancelOnWrite(cancel)})
		stopped, signalled := errors.AsType[*StoppedError](err)
		finished := exitCode == 7 && err == nil
		if !finished && (!signalled || exitCode != 143 || stopped.Signal != "SIGTERM" || !errors.Is(err, context.Canceled)) {
			t.Fatalf("got %d, %v", exitCode, err)
		}
	}
}

func TestOutputBeginsWithAWholeCharacter(t *testing.T) {
	if got, _, err := Output(t.Context(), []string{"printf", "€€€"}, 8); got != "€€" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}
