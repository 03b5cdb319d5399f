package agentcmd

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/testbed"
)

func TestTheDoctorNamesSettingsThatLeadNowhere(t *testing.T) {
	dir := t.TempDir()
	for settings, says := range map[string]string{
		"allow-capability: [shel]":              `did you mean "shell"`,
		"allow-capability: [mariadb]":           `name it "mysql"`,
		"services: {nginx: {binary: DIR/nope}}": "services.nginx.binary",
		"scripts_dir: DIR/nope":                 "scripts_dir",
		"scripts_dir: DIR/agent.yaml":           "is not a folder",
		"allow-capability: [SHELL, ols, php8.2-fpm, webserver, systemd]\nscripts_dir: DIR": "",
	} {
		file := filepath.Join(dir, "agent.yaml")
		if err := os.WriteFile(file, []byte(strings.ReplaceAll(settings, "DIR", dir)), 0o600); err != nil {
			t.Fatal(err)
		}
		var out bytes.Buffer
		cmd := doctor()
		cmd.SilenceUsage = true
		cmd.SetOut(&out)
		cmd.SetErr(&out)
		cmd.SetArgs([]string{"--config", file, "--state-dir", dir, "--gateway", testbed.FreeAddr(t)})
		_ = cmd.ExecuteContext(t.Context()) // It fails, since there is no gateway.
		if got := out.String(); !strings.Contains(got, says) || says == "" && strings.Contains(got, "config ") {
			t.Errorf("%s: want %q, got\n%s", settings, says, got)
		}
	}
}
