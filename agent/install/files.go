package install

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/deploy"
)

// These are the package's paths, so a package that is installed later takes the files over.
const (
	binaryPath   = "/usr/bin/yak-agent"
	unitPath     = "/usr/lib/systemd/system/" + unitName
	settingsPath = "/etc/yak-agent/agent.yaml"
	scriptsPath  = "/etc/yak-agent/scripts"
)

// The proxy's URL may hold a password. Any user can read a unit, so the unit only names a file.
const (
	proxyPath       = "/etc/yak-agent/proxy.env"
	proxyDropInPath = "/etc/systemd/system/" + unitName + ".d/proxy.conf"
	proxyDropIn     = "[Service]\nEnvironmentFile=-" + proxyPath + "\n"
)

func (i *installer) writeFiles(ctx context.Context, u unit) error {
	if !binaryRuns(ctx) {
		binary, err := os.ReadFile("/proc/self/exe")
		if err != nil {
			return err
		}
		if err := i.write(binaryPath, 0o755, binary); err != nil {
			return err
		}
	}
	if u.missing() {
		if err := i.write(unitPath, 0o644, []byte(deploy.AgentUnit)); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(scriptsPath, 0o755); err != nil { //nolint:gosec // as in the package
		return err
	}
	if err := i.writeSettings(); err != nil {
		return err
	}
	if err := i.writeProxy(); err != nil {
		return err
	}
	if i.enrolled {
		return nil
	}
	return i.write(i.settings.tokenFile(), 0o600, []byte(i.token.Text()+"\n"))
}

// write replaces a file, unless it has that content and mode.
func (i *installer) write(path string, mode fs.FileMode, content []byte) error {
	old, _ := os.ReadFile(path) //nolint:gosec // a fixed path, or root's own setting
	if info, err := os.Stat(path); err == nil && info.Mode().Perm() == mode && bytes.Equal(old, content) {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil { //nolint:gosec // folders under /etc and /usr are public
		return err
	}
	if err := undo.Write(path, mode, content); err != nil {
		return fmt.Errorf("writing %s: %w", path, err)
	}
	i.changed = true
	i.Note("wrote %s", path)
	return nil
}

// writeSettings adds the settings that the file lacks. An enrolled agent gets only what it cannot start without,
// because its operator may have removed the others.
func (i *installer) writeSettings() error {
	wanted := []setting{{key: "state-dir", value: defaultStateDir}, {key: "gateway", value: i.Gateway, asked: true}}
	if !i.enrolled || !i.settings.existed {
		wanted = append(wanted,
			setting{key: "token-file", value: defaultTokenFile},
			setting{key: "name", value: i.Name, asked: true},
			setting{key: "allow", value: strings.Join(i.Allow, ","), asked: true, list: true})
	}
	text, kept, err := i.settings.with(wanted)
	if err != nil {
		return err
	}
	for _, key := range kept {
		i.Note("kept the setting %s in %s, which differs from this line's", key, settingsPath)
	}
	if i.settings.existed && text == i.settings.original {
		return nil
	}
	return i.write(i.settings.path, 0o600, []byte(text))
}

// writeProxy gives the service this process's proxy. It keeps the proxy of an agent that has enrolled.
func (i *installer) writeProxy() error {
	proxy := ownProxy()
	if proxy == "" || i.enrolled {
		return nil
	}
	quote := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "$", `\$`, "`", "\\`").Replace
	text := fmt.Sprintf("HTTPS_PROXY=\"%s\"\nNO_PROXY=\"%s\"\n", quote(proxy), quote(cmp.Or(os.Getenv("NO_PROXY"), os.Getenv("no_proxy"))))
	if err := i.write(proxyPath, 0o600, []byte(text)); err != nil {
		return err
	}
	if _, err := os.Stat(proxyDropInPath); err == nil {
		return nil
	}
	return i.write(proxyDropInPath, 0o644, []byte(proxyDropIn))
}

// removeProxy takes back the proxy that writeProxy gave to an agent which then could not enrol.
func (i *installer) removeProxy() error {
	if ownProxy() == "" || i.enrolled {
		return nil
	}
	return undo.Write(proxyPath, 0, nil)
}

func ownProxy() string { return cmp.Or(os.Getenv("HTTPS_PROXY"), os.Getenv("https_proxy")) }

func binaryRuns(ctx context.Context) bool {
	output, err := exec.CommandContext(ctx, binaryPath, "--version").Output()
	return err == nil && len(output) > 0
}

// binaryFitsUnit reports whether the installed binary is recent enough for this version's unit. One of v0.1.0 would
// never tell systemd that it is ready.
func binaryFitsUnit(ctx context.Context) bool {
	help, _ := exec.CommandContext(ctx, binaryPath, "help", "install").Output()
	return bytes.Contains(help, []byte("yak-agent install"))
}
