package confscan

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/internal/base/fault"
)

func scan(t *testing.T, server vhost.Server, files map[string]string) (*Tree, error) {
	dir := t.TempDir()
	if err := os.Mkdir(filepath.Join(dir, "sites"), 0o755); err != nil {
		t.Fatal(err)
	}
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	return Read(server, filepath.Join(dir, "main"), filepath.Join(dir, "sites"))
}

func TestATrialHasTheChangeBehindNestedIncludesAndKeepsTheRest(t *testing.T) {
	const ours = "# Written by yak-agent \nserver_name ours.test;"
	tree, err := scan(t, vhost.Nginx, map[string]string{
		"main":                    "include mime;\r\nhttp { # include sites/*;\r\n include 'inner'; }",
		"inner":                   `server_names_hash_bucket_size 64;include sites/*.conf;set $a "; server_name quoted.test;"; set $b ${c}d;`,
		"sites/a.conf":            "server{server_name A.test\n .b.test;} # no newline",
		"sites/.hidden.conf":      "server_name hidden.test;",
		"sites/zz-yakgate-1.conf": ours + "one;", "sites/zz-yakgate-2.conf": ours + "two;",
	})
	if err != nil {
		t.Fatal(err)
	}
	if names := slices.Sorted(maps.Keys(tree.Names)); !slices.Equal(names, []string{"*.b.test", "a.test", "b.test"}) || tree.BucketSize != 64 {
		t.Errorf("found %v and %d", names, tree.BucketSize)
	}
	trial := string(tree.Trial(map[string][]byte{"zz-yakgate-1.conf": nil, "zz-yakgate-3.conf": []byte("three;")}))
	if !strings.HasPrefix(trial, "include mime;") || !strings.Contains(trial, "# no newline\n\n"+ours+"two;\nthree;\nset $a") || strings.Contains(trial, "one;") {
		t.Errorf("the trial is:\n%s", trial)
	}
}

func TestApachesNamesCountOnlyInsideAVirtualHost(t *testing.T) {
	tree, err := scan(t, vhost.Apache, map[string]string{
		"main":    "ServerName main.test\r\n#LoadModule ssl_module x\r\nINCLUDE \"sites/\"\r\n",
		"sites/a": "<VirtualHost *:80>\n\tservername https://A.test:443\nServerAlias b.test \\\n  *.c.test\n</VirtualHost>\nServerName after.test",
	})
	if err != nil {
		t.Fatal(err)
	}
	if names := slices.Sorted(maps.Keys(tree.Names)); !slices.Equal(names, []string{"*.c.test", "a.test", "b.test"}) || tree.LoadsSSL {
		t.Errorf("found %v, and mod_ssl: %t", names, tree.LoadsSSL)
	}
}

func TestACycleOfIncludesIsRefused(t *testing.T) {
	if _, err := scan(t, vhost.Nginx, map[string]string{"main": "include main;"}); !fault.Is(err, fault.LimitExceeded) {
		t.Errorf("got %v", err)
	}
}

func FuzzDirectivesLieInOrderInsideTheirText(f *testing.F) {
	for _, seed := range []string{`a "b\"; c" ${d};{#e`, "A \\\n 'b\n# c\\", `"`, `\`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, split := range []func(string) []directive{nginxDirectives, apacheDirectives} {
			at := 0
			for _, d := range split(text) {
				if len(d.words) == 0 || d.start < at || d.end <= d.start || d.end > len(text) {
					t.Fatalf("%+v after %d in %q", d, at, text)
				}
				at = d.end
			}
		}
	})
}
