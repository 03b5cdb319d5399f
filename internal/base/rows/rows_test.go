package rows

import (
	"bytes"
	"errors"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
)

const head = `{"columns":[{"name":"a","type":"unknown"}]}` + "\n"

func newWriter(t *testing.T, maxRows int) (*Writer, *bytes.Buffer) {
	t.Helper()
	var out bytes.Buffer
	w, err := NewWriter(&out, []Column{{"a", Unknown}}, maxRows)
	if err != nil {
		t.Fatal(err)
	}
	return w, &out
}

func read(text []byte, size int) (all [][]Value, r *Reader, err error) {
	r = new(Reader)
	for chunk := range slices.Chunk(text, size) {
		var some [][]Value
		some, err = r.Feed(chunk)
		all = append(all, some...)
	}
	return all, r, err
}

func TestEachValueHasOneSpellingAndComesBack(t *testing.T) {
	for spelling, v := range map[string]Value{
		`null`: Float(math.NaN()), `-9223372036854775808`: Int(math.MinInt64), `9007199254740993`: Int(1<<53 + 1),
		`20.0`: Float(20), `0.1`: Float(0.1), `1e+21`: Float(1e21), `5e-324`: Float(5e-324),
		`9e999`: Float(math.Inf(1)), `-9e999`: Float(math.Inf(-1)),
		`""`: String(""), `"<é\n\u0000\"\\�"`: String("<é\n\x00\"\\\xff"),
		`{"blob":""}`: Bytes(nil), `{"blob":"Af8="}`: Bytes([]byte{1, 255}),
	} {
		w, out := newWriter(t, 0)
		if err := w.Write([]Value{v}); err != nil || out.String() != head+"["+spelling+"]\n" {
			t.Errorf("want %s, got %s, %v", spelling, out, err)
		}
		got, r, _ := read(out.Bytes(), 1)
		if _, err := r.End([]byte(`{"rows":1}`)); err != nil || got[0][0] != v {
			t.Errorf("%s came back as %v, %v", spelling, got, err)
		}
	}
}

func TestAResultIsCutOffOnlyWhenARowIsLeftOut(t *testing.T) {
	filling := String(strings.Repeat("x", SQLResultBytes-len(head+`[""]`+"\n")))
	for limit, c := range map[Limit]struct {
		w int
		v Value
	}{RowLimit: {1, Int(1)}, ByteLimit: {0, filling}} {
		w, out := newWriter(t, c.w)
		if err := w.Write([]Value{c.v}); err != nil || w.Summary() != (Summary{Rows: 1}) {
			t.Errorf("%s: %+v, %v", limit, w.Summary(), err)
		}
		if err := w.Write([]Value{Int(2)}); !errors.Is(err, ErrCutOff) || w.Summary() != (Summary{1, limit}) {
			t.Errorf("%s: %+v, %v", limit, w.Summary(), err)
		}
		if got, _, err := read(out.Bytes(), 1000); err != nil || len(got) != 1 {
			t.Errorf("%s: %d rows, %v", limit, len(got), err)
		}
	}
}

func TestABrokenResultIsAnError(t *testing.T) {
	for _, text := range []string{
		"", "[1]\n", "{}\n[]\n", head, head + "[1]\n[2", head + "[1]\n[2]\n", head + "[1,2]\n", head + "null\n", head + "[true]\n",
		head + "[[1]]\n", head + "[{}]\n", head + "[9223372036854775808]\n", head + "[1" + strings.Repeat(" ", SQLResultBytes) + "]\n",
	} {
		_, r, _ := read([]byte(text), 4096)
		if _, err := r.End([]byte(`{"rows":1}`)); err == nil {
			t.Errorf("%.80q was read", text)
		}
	}
}

func FuzzReader(f *testing.F) {
	f.Add([]byte(head+"[1]\n[-0.0]\n[9e999]\n[\"\\ud800\"]\n[{\"blob\":\"AQ==\"}]\n[null]\n"), uint8(3))
	f.Fuzz(func(t *testing.T, text []byte, size uint8) {
		whole, r, wholeErr := read(text, len(text)+1)
		split, _, splitErr := read(text, int(size)+1)
		if !reflect.DeepEqual(whole, split) || (wholeErr == nil) != (splitErr == nil) {
			t.Fatalf("whole: %v, %v; split: %v, %v", whole, wholeErr, split, splitErr)
		}
		if len(whole) == 0 {
			return
		}
		var out bytes.Buffer
		w, err := NewWriter(&out, r.Columns(), 0)
		for _, row := range whole {
			err = errors.Join(err, w.Write(row))
		}
		if again, _, readErr := read(out.Bytes(), 7); err == nil && (readErr != nil || !reflect.DeepEqual(again, whole)) {
			t.Fatalf("%v came back as %v, %v", whole, again, readErr)
		}
	})
}
