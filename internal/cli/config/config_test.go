package config

import (
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
)

type server struct {
	Binary string        `yaml:"binary"`
	Grace  time.Duration `yaml:"stop_grace"`
}

type sample struct {
	Store, Dir, Format string
	Hosts              []string
	Beat               time.Duration
	Rate               int
	Pprof              bool
	Rest               struct {
		Scripts  string            `yaml:"scripts_dir"`
		Nginx    *server           `yaml:"nginx"`
		Services map[string]server `yaml:"services"`
		Roots    []string          `yaml:"roots"`
	}
}

func (s *sample) flags() *pflag.FlagSet {
	s.Hosts = []string{"default"}
	f := pflag.NewFlagSet("", pflag.ContinueOnError)
	f.SetOutput(io.Discard)
	f.String(FileFlag, "", "")
	f.StringVar(&s.Store, "store", "", "")
	f.StringVar(&s.Dir, "data-dir", "", "")
	f.Var(Choice(&s.Format, "text", "json"), "log-format", "")
	f.Var(List(&s.Hosts), "host", "")
	f.Var(Duration(&s.Beat), "heartbeat", "")
	f.IntVar(&s.Rate, "rate", 0, "")
	f.BoolVar(&s.Pprof, "pprof", false, "")
	return f
}

func load(t *testing.T, file string, environ []string, args ...string) (s sample, warnings []string, err error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "c.yaml")
	if err := os.WriteFile(path, []byte(file), 0o600); err != nil {
		t.Fatal(err)
	}
	flags := s.flags()
	if err := flags.Parse(args); err != nil {
		return s, nil, FlagError(flags, err)
	}
	warnings, err = Load(flags, Sources{Prefix: "Y_", Environ: append(environ, "Y_CONFIG="+path), Rest: &s.Rest})
	return s, warnings, err
}

func TestFlagsBeatTheEnvironmentWhichBeatsTheFile(t *testing.T) {
	got, _, err := load(t, "store: file\ndata_dir: file\nhost: [f1, f2]\nheartbeat: 1d12h\nrate: 1\n",
		[]string{"Y_STORE=env", "Y_DATA_DIR=env\r", "Y_HOST=e1, e2", "Y_RATE="}, "--store", "flag")
	want := sample{Store: "flag", Dir: "env", Hosts: []string{"e1", "e2"}, Beat: 36 * time.Hour, Rate: 1}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func TestKeysAreSpelledFreelyAtEveryDepth(t *testing.T) {
	got, _, err := load(t, "\uFEFF---\r\nData-Dir: d\r\nlog_format: JSON\r\npprof: yes\r\nhost:\r\n  - a\r\n  - b\r\nstore:\r\n"+
		"scripts-dir: s\r\nnginx:\r\n  Stop-Grace: 2d\r\nservices:\r\n  My_App: {binary: x}\r\nroots: [r]\r\n---\r\n", nil)
	want := sample{Dir: "d", Format: "json", Pprof: true, Hosts: []string{"a", "b"}}
	want.Rest.Scripts, want.Rest.Nginx, want.Rest.Roots = "s", &server{Grace: 48 * time.Hour}, []string{"r"}
	want.Rest.Services = map[string]server{"My_App": {Binary: "x"}}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func TestAMistakeNamesItsPlaceAndTheNearestRightWord(t *testing.T) {
	for _, c := range []struct{ file, env, arg, want string }{
		{file: "store: a\nhartbeat: 1s", want: `c.yaml: line 2: unknown key "hartbeat" (did you mean "heartbeat"?)`},
		{file: "nginx:\n  binry: x", want: `line 2: unknown key "binry" (did you mean "binary"?)`},
		{file: "services:\n  a:\n    binry: x", want: `line 3: unknown key "binry"`},
		{file: "data-dir: a\ndata_dir: b", want: "line 2: data_dir is already set on line 1"},
		{file: "services:\n" + strings.Repeat("  a: {}\n", 2000), want: `line 3: mapping key "a" already defined at line 2`},
		{file: "scripts_dir: {a: b}", want: "line 1: scripts-dir: expected a single value"},
		{file: "roots: &a [*a]", want: "line 1: the alias contains itself"},
		{file: "heartbeat: 10", want: `line 1: heartbeat: "10" is not a length of time`},
		{file: "store: [a, b]", want: "line 1: store: expected a single value"},
		{file: "nginx: yes", want: "line 1: nginx: expected indented"},
		{file: "roots: {a: b}", want: "line 1: roots: expected a list"},
		{file: "store=a", want: `line 1: expected "key: value" lines`},
		{file: "nginx:\n\tbinary: x", want: "line 2 begins with a tab"},
		{file: "store:\u00a0a\nrate: 1", want: "line 1 has a no-break space"},
		{file: "store: a\n---\nstore: b", want: "line 2: a second YAML document"},
		{env: "Y_RATE=1,000", want: `Y_RATE: "1,000" is not a whole number`},
		{env: "Y_LOG_FORMAT=jsno", want: `Y_LOG_FORMAT: "jsno" is not one of text, json (did you mean "json"?)`},
		{arg: "--stor=secret", want: "unknown flag --stor (did you mean --store?)"},
		{arg: "-store=secret", want: "unknown flag -store (did you mean --store?)"},
		{arg: "--heartbeat=-1s", want: `--heartbeat: "-1s" is not a length of time`},
		{arg: "--host=", want: "--host: is empty"},
		{arg: "--pprof=maybe", want: `--pprof: "maybe" is neither true nor false`},
	} {
		_, _, err := load(t, c.file, []string{c.env}, c.arg)
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}

func TestAMistypedVariableIsOnlyAWarning(t *testing.T) {
	_, warnings, err := load(t, "", []string{"Y_HARTBEAT=1s", "Y_SERVICE_PORT_GRPC=7443"})
	if err != nil || len(warnings) != 1 || !strings.Contains(warnings[0], "did you mean Y_HEARTBEAT?") {
		t.Fatalf("got %q, %v", warnings, err)
	}
}

func FuzzYAML(f *testing.F) {
	f.Add("host: &a [a, *a]\nservices: &s {a: *s}\nnginx: {stop_grace: 1d}")
	f.Fuzz(func(t *testing.T, text string) {
		var s sample
		if err := loadYAML(s.flags(), "c.yaml", []byte(text), &s.Rest); err != nil && !strings.HasPrefix(err.Error(), "c.yaml: ") {
			t.Fatalf("the error does not name the file: %v", err)
		}
	})
}

func FuzzDuration(f *testing.F) {
	for _, seed := range []string{"7d", "1d 12h", "90m", "1.5s", "0"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		d, err := parseDuration(text)
		if err != nil || d > 1000*day {
			return
		}
		if again, err := parseDuration(FormatDuration(d)); err != nil || again != d || d < 0 {
			t.Fatalf("%q is %v, which reads back as %v, %v", text, d, again, err)
		}
	})
}
