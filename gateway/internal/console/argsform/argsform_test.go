package argsform_test

import (
	"encoding/json"
	"net/url"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/gateway/internal/console/argsform"
)

func schemaOf(commandType string) string {
	spec, _ := commandspec.Builtin(commandType)
	return spec.Schema
}

func TestAFilledFormBecomesArgs(t *testing.T) {
	for _, c := range []struct{ schema, form, want string }{
		{schemaOf("PING"), "args=1", `{}`},
		{schemaOf("SHELL"), "args/command=%EF%BB%BFa%0D%0A+b+&args/user=+&args/env=%0D%0AA+%3D+1%3D2%0D%0A%0D%0AB%3D", `{"command":"a\n b ","env":{"A":"1=2","B":""}}`},
		{schemaOf("SITE_CREATE"), "args/domain=+a.example+&args/aliases=b%0D%0A%0D%0A+c&args/php_fpm=8.2&args/dry_run=false", `{"aliases":["b","c"],"domain":"a.example","dry_run":false,"php_fpm":"8.2"}`},
		{schemaOf("SITE_CREATE"), "args/php_fpm=true", `{"php_fpm":true}`},
		{schemaOf("DOCKER_DEPLOY"), "args/health/port=9007199254740993&args/registry/username=", `{"health":{"port":9007199254740993}}`},
		{schemaOf("DOCKER_DEPLOY"), "args/health/port=hunter2", "health.port: must be a number"},
		{schemaOf("DOCKER_DEPLOY"), "args/dry_run=hunter2", "dry_run: must be true or false"},
		{schemaOf("SHELL"), "args/secret_env=A%3D1%0Ahunter2", "secret_env: entry 2 is not NAME=VALUE"},
		{schemaOf("SHELL"), "args/secret_env=HUNTER2%3D%3D%3D", "secret_env: entry 1 may be a bare secret, because a pasted line's value"},
		{schemaOf("SHELL"), "args/secret_env=hunter2%3Dx", "secret_env: entry 1 may be a bare secret, because a pasted line's name must have only capitals"},
		{schemaOf("SHELL"), "args/secret_env:name=hunter2", "secret_env: a row has a name and no value"},
		{schemaOf("SHELL"), "args/secret_env:name=hunter2%3D&args/secret_env=a", "secret_env: a name has only"},
		{schemaOf("SHELL"), "args/secret_env:name=+key&args/secret_env=+a%0D%0Ab%3D&args/secret_env:name=&args/secret_env=B%3Dc%3D", `{"secret_env":{"B":"c=","key":" a\nb="}}`},
		{schemaOf("SHELL"), "args/env:name=A&args/env=&args/env:name=A&args/env=hunter2", "env: row 2 repeats"},
		{schemaOf("SHELL"), "args/env=A%3D1%0AA%3Dhunter2", "env: entry 2 repeats"},
		{`{"properties": {"a": {"$ref": "#/$defs/a"}}}`, "args/a=[1,{}]", `{"a":[1,{}]}`},
		{`{"properties": {"a": true}}`, "args/a=hunter2", "a: must be JSON"},
		{"", `args={"any":1}`, `{"any":1}`},
	} {
		form, err := url.ParseQuery(c.form)
		if err != nil {
			t.Fatal(err)
		}
		args, err := argsform.Args(argsform.Fields(c.schema), form)
		if err == nil && string(args) != c.want || err != nil && (!strings.HasPrefix(err.Error(), c.want) || strings.Contains(err.Error(), "hunter2")) {
			t.Errorf("%s gives %s, %v; want %s", c.form, args, err, c.want)
		}
	}
}

func TestFieldsKeepTheSchemasOrderAndMarkItsSecrets(t *testing.T) {
	var got []string
	for _, f := range argsform.Fields(schemaOf("SHELL")) {
		got = append(got, f.Label+map[bool]string{true: "!"}[f.Required]+map[bool]string{true: "*"}[f.Secret])
	}
	if want := "command! interpreter user dir env secret_env* stdin*"; strings.Join(got, " ") != want {
		t.Errorf("the fields are %v", got)
	}
}

func TestFillWritesWhatArgsReadsButForSecrets(t *testing.T) {
	const public = `{"command":["a","b"],"env":{"A":"1\n2","B":""},"health":{"port":80},"name":"shop","pull":"never"`
	fields, form := argsform.Fields(schemaOf("DOCKER_DEPLOY")), url.Values{}
	secrets, inexact := argsform.Fill(fields, []byte(public+`,"secret_env":{"KEY":"[secret]"}}`), form)
	if args, err := argsform.Args(fields, form); string(args) != public+"}" || strings.Join(secrets, " ") != "secret_env" || inexact != nil {
		t.Errorf("the form gives %s, %v, and lacks %v and %v", args, err, secrets, inexact)
	}
	for _, list := range []string{`["--prefix","","/srv"]`, `["sh","-c","a\nb"]`, `[" a"]`} {
		if _, inexact := argsform.Fill(fields, []byte(`{"command":`+list+`}`), url.Values{}); strings.Join(inexact, " ") != "command" {
			t.Errorf("for %s it names %v as inexact", list, inexact)
		}
	}
}

func FuzzArgs(f *testing.F) {
	for _, spec := range commandspec.Builtins() {
		f.Add(spec.Schema, "a=1")
	}
	f.Fuzz(func(t *testing.T, schema, typed string) {
		fields := argsform.Fields(schema)
		for _, field := range fields {
			if args, err := argsform.Args(fields, url.Values{field.Name: {typed, typed}, field.NameInput(): {"", typed}}); err == nil && !json.Valid(args) {
				t.Errorf("%s gives %s", field.Name, args)
			}
		}
	})
}
