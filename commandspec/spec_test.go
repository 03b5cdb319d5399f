package commandspec

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
)

func TestEveryBuiltinIsValidAndRefusesUnknownFields(t *testing.T) {
	for _, s := range Builtins() {
		if err := s.Validate(); err != nil || s.Description == "" {
			t.Errorf("%s: description %q, error %v", s.Type, s.Description, err)
		}
		if err := s.Check([]byte(`{"zzzzzz":1}`)); err == nil || fault.From(err).Details["field"] != "zzzzzz" {
			t.Errorf("%s: %v", s.Type, err)
		}
	}
	if !MustBuiltin(Ping).ReadOnly || MustBuiltin(ServiceRestart).Convergent || !MustBuiltin(DockerDeploy).Convergent ||
		!slices.Equal(MustBuiltin(Shell).Capabilities, []string{"shell"}) {
		t.Error("the x- keywords were not read")
	}
}

func TestGoodArgsPass(t *testing.T) {
	for _, c := range [][2]string{
		{Ping, ``},
		{Shell, `{"command":"ls","user":"www-data","dir":"/","env":{"A":"1"},"secret_env":{"B":"2"},"stdin":"x"}`},
		{ScriptRun, `{"name":"backup.sh","args":["-x","a b; $c"]}`},
		{ServiceReload, `{"service":"MariaDB"}`},
		{ServiceStop, `{"service":"php8.2-fpm","dry_run":true}`},
		{DockerDeploy, `{"name":"app","image":"registry.example.com:5000/a/b:1.2","ports":["[::1]:80:8080","53:53/udp"],
			"volumes":["data:/data","/srv/a:/a:ro"],"health":{"port":8080.0,"path":"/up"}}`},
	} {
		if err := MustBuiltin(c[0]).Check([]byte(c[1])); err != nil {
			t.Errorf("%s %s: %v", c[0], c[1], err)
		}
	}
}

func TestBadArgsNameTheirFieldAndQuoteNoSecret(t *testing.T) {
	const app = `{"name":"a","image":"b",`
	for _, c := range []struct{ commandType, args, field, says string }{
		{Shell, `{}`, "command", "required"},
		{Shell, `{"comand":"ls"}`, "comand", `did you mean "command"`},
		{Shell, `{"command":" "}`, "command", "empty"},
		{Shell, `{"command":"a\u0000"}`, "command", "NUL"},
		{Shell, `{"command":"ls","\u001b[2J":1}`, `"\x1b[2J"`, "no such field"},
		{Shell, `{"command":"ls","user":"-rf"}`, "user", "name or number"},
		{Shell, `{"command":"ls","dir":"tmp"}`, "dir", "absolute"},
		{Shell, `{"command":"ls","env":{"A":1}}`, "env.A", "string, not number"},
		{Shell, `{"command":"ls","env":{"A":"` + strings.Repeat("x", 128<<10) + `"}}`, "env.A", "limit"},
		{Shell, `{"command":"ls","secret_env":{"A=hunter2":""}}`, "secret_env", "variable's name"},
		{Shell, `{"command":"ls","secret_env":{"hunter2/+==":""}}`, "secret_env", "variable's name"},
		{Shell, `{"command":"ls","interpreter":"bash -e"}`, "interpreter", "no arguments"},
		{Shell, `{"command":"ls","interpreter":"./bash"}`, "interpreter", "absolute path"},
		{Shell, `{"command":"ls","interpreter":"-c"}`, "interpreter", "name"},
		{Shell, `{"command":"ls","secret_env":{"A":"hunter2\u0000"}}`, "secret_env.A", "NUL"},
		{Shell, `{"command":"ls","env":{"A":""},"secret_env":{"A":"hunter2"}}`, "secret_env.A", "in env too"},
		{Shell, `{"command":"ls","stdin":["hunter2"]}`, "stdin", "string"},
		{ScriptRun, `{"name":"../x"}`, "name", "not a path"},
		{ScriptRun, `{"name":".."}`, "name", "not a path"},
		{ScriptRun, `{"name":"-x"}`, "name", "not a path"},
		{ScriptRun, `{"name":"x\n"}`, "name", "not a path"},
		{ScriptRun, `{"name":"x","args":["a",2]}`, "args[1]", "string"},
		{ScriptRun, `{"name":"x","env":{"BASH_ENV":"/a"}}`, "env.BASH_ENV", "other code"},
		{ScriptRun, `{"name":"x","secret_env":{"LD_PRELOAD":"hunter2"}}`, "secret_env.LD_PRELOAD", "other code"},
		{ServiceReload, `{"service":"ngnix"}`, "service", `did you mean "nginx"`},
		{ServiceStart, `{"service":"nginx; id"}`, "service", "not one of"},
		{DockerDeploy, `{"name":"-a","image":"b"}`, "name", "start with"},
		{DockerDeploy, `{"name":"a.yakgate-old","image":"b"}`, "name", "being replaced"},
		{DockerDeploy, `{"name":"a","image":"b/../c"}`, "image", "lower case"},
		{DockerDeploy, app + `"pull":"alwys"}`, "pull", `did you mean "always"`},
		{DockerDeploy, app + `"ports":["80"]}`, "ports[0]", "HOST_PORT"},
		{DockerDeploy, app + `"ports":["70000:80"]}`, "ports[0]", "65535"},
		{DockerDeploy, app + `"ports":["80:80","80:81"]}`, "ports[1]", "twice"},
		{DockerDeploy, app + `"volumes":["/srv/../etc:/x"]}`, "volumes[0]", `".."`},
		{DockerDeploy, app + `"volumes":["v:/x,type=bind"]}`, "volumes[0]", "comma"},
		{DockerDeploy, app + `"volumes":["v:/x:rshared"]}`, "volumes[0]", ":ro"},
		{DockerDeploy, app + `"network":"container:db"}`, "network", "letters"},
		{DockerDeploy, app + `"health":{"port":80}}`, "health.port", "in ports"},
		{DockerDeploy, app + `"health":{"timeout_sec":0}}`, "health.timeout_sec", "at least 1"},
		{DockerDeploy, app + `"registry":{"password":"hunter2"}}`, "registry.username", "required"},
	} {
		e := fault.From(MustBuiltin(c.commandType).Check([]byte(c.args)))
		if e == nil || e.Code != fault.InvalidArgs || e.Details["field"] != c.field ||
			!strings.Contains(e.Message, c.says) || strings.Contains(e.Message, "hunter2") {
			t.Errorf("%s %.80s: got %v, want %s: …%s…", c.commandType, c.args, e, c.field, c.says)
		}
	}
}

func TestAFailureInsideASecretShowsNoneOfIt(t *testing.T) {
	s := Spec{Type: "X", Schema: `{"properties":{
		"pin":{"writeOnly":true,"pattern":"^[0-9]+$"},
		"vault":{"writeOnly":true,"additionalProperties":{"type":"integer"}},
		"closed":{"writeOnly":true,"additionalProperties":false}}}`}
	for _, args := range []string{`{"pin":"hunter2"}`, `{"vault":{"hunter2":"hunter2"}}`, `{"closed":{"hunter2":1}}`} {
		if err := s.Check([]byte(args)); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", args, err)
		}
	}
}

func TestRedactFindsSecretsWhereverTheSchemaPutsThem(t *testing.T) {
	s := Spec{Type: "X", Schema: `{"$defs":{"s":{"writeOnly":true}},"properties":{
		"plain":{},"ref":{"$ref":"#/$defs/s"},"whole":{"writeOnly":true},"empty":{"writeOnly":true},
		"either":{"anyOf":[{"type":"null"},{"writeOnly":true}]},
		"map":{"properties":{"open":{}},"patternProperties":{"^x":{}},"additionalProperties":{"writeOnly":true}},
		"list":{"prefixItems":[{}],"items":{"properties":{"key":{"writeOnly":true}}}}}}`}
	public, secrets, err := s.Redact([]byte(`{"plain":"<p>","n":12345678901234567890,"ref":"a","whole":{"k":["b",7]},"empty":"",
		"either":"c","map":{"open":"o","x1":"o","other":"d"},"list":[{"key":"o"},{"key":"e","id":1}]}`))
	const want = `{"either":"[secret]","empty":"","list":[{"key":"o"},{"id":1,"key":"[secret]"}],` +
		`"map":{"open":"o","other":"[secret]","x1":"o"},"n":12345678901234567890,"plain":"<p>","ref":"[secret]","whole":"[secret]"}`
	if err != nil || string(public) != want || !slices.Equal(secrets, []string{"7", "a", "b", "c", "d", "e"}) {
		t.Errorf("got %s, %q, %v", public, secrets, err)
	}
}

func TestRedactOfBuiltins(t *testing.T) {
	for _, c := range []struct {
		commandType, args, public string
		secrets                   int
	}{
		{Ping, `{}`, `{}`, 0},
		{Shell, `{"command":"ls","env":{"A":"1"}}`, `{"command":"ls","env":{"A":"1"}}`, 0},
		{ScriptRun, `{"secret_env":{"A":"1"},"stdin":"2"}`, `{"secret_env":{"A":"[secret]"},"stdin":"[secret]"}`, 2},
		{DockerDeploy, `{"registry":{"password":"p","username":"u"}}`, `{"registry":{"password":"[secret]","username":"u"}}`, 1},
	} {
		public, secrets, err := MustBuiltin(c.commandType).Redact([]byte(c.args))
		if err != nil || string(public) != c.public || len(secrets) != c.secrets {
			t.Errorf("%s: got %s, %q, %v", c.args, public, secrets, err)
		}
	}
}

func TestValidateRefusesSpecsThatCouldHarmTheGateway(t *testing.T) {
	file := filepath.Join(t.TempDir(), "other.json")
	if err := os.WriteFile(file, []byte(`{}`), 0o600); err != nil {
		t.Fatal(err)
	}
	doubling := `"d0":{}`
	for i := range 40 {
		doubling += fmt.Sprintf(`,"d%d":{"allOf":[{"$ref":"#/$defs/d%d"},{"$ref":"#/$defs/d%[2]d"}]}`, i+1, i)
	}
	for says, s := range map[string]Spec{
		"not a command type": {Type: "cache-clear"},
		"may not load":       {Type: "X", Schema: `{"$ref":"file://` + filepath.ToSlash(file) + `"}`},
		"over the limit":     {Type: "X", Schema: `{"title":"` + strings.Repeat("x", schemaBytes) + `"}`},
		"line 1, column 2":   {Type: "X", Schema: `{type}`},
		"/type":              {Type: "X", Schema: `{"type":"thing"}`},
		"is recursive":       {Type: "X", Schema: `{"properties":{"a":{"$ref":"#"}}}`},
		"parts with each":    {Type: "X", Schema: `{"$ref":"#/$defs/d40","$defs":{` + doubling + `}}`},
		"no writeOnly":       {Type: "X", Schema: `{"$schema":"http://json-schema.org/draft-04/schema#"}`},
		"as a whole":         {Type: "X", Schema: `{"writeOnly":true}`},
	} {
		if err := s.Validate(); !fault.Is(err, fault.InvalidArgs) || !strings.Contains(err.Error(), says) {
			t.Errorf("want %q, got %v", says, err)
		}
	}
}

func TestCompiledSchemasAreBounded(t *testing.T) {
	for i := range compiledSchemas + 10 {
		if err := (Spec{Type: "X", Schema: fmt.Sprintf(`{"title":"%d"}`, i)}).Check(nil); err != nil {
			t.Fatal(err)
		}
	}
	schemaCache.RLock()
	defer schemaCache.RUnlock()
	if n := len(schemaCache.byText); n > compiledSchemas {
		t.Errorf("%d schemas are kept", n)
	}
}

func FuzzCheckOfBuiltins(f *testing.F) {
	f.Add(`{"name":"a","image":"b","ports":["127.0.0.1:1:2/udp"],"volumes":["v:/x:ro"],"secret_env":{"A":"b"}}`)
	f.Add(`{"command":"ls","stdin":"x"}`)
	f.Fuzz(func(t *testing.T, args string) {
		for _, s := range Builtins() {
			if err := s.Check([]byte(args)); err != nil {
				if !fault.Is(err, fault.InvalidArgs) {
					t.Fatalf("%s: %v", s.Type, err)
				}
			} else if _, secrets, err := s.Redact([]byte(args)); err != nil || slices.Contains(secrets, "") {
				t.Fatalf("%s: %q, %v", s.Type, secrets, err)
			}
		}
	})
}
