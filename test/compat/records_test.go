package compat

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands"
	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/commands/update"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

// The commands' records name files by their absolute paths. In the data, serverRoot
// stands for the folder that holds them all.
const (
	serverRoot = "/SERVER"
	decades    = 50 * 365 * 24 * time.Hour
)

// makeCommandRecords leaves in d what the built-in commands keep on a server.
func makeCommandRecords(t *testing.T, d data) {
	s := webserver.Start(t, "nginx")
	a := s.Agent(s.StartCA(t, decades).SSL)
	a.Must(t, "SITE_CREATE", webserver.Args{"domain": "shop.test", "aliases": []string{"www.shop.test"}})
	issued := a.Must(t, "SSL_ISSUE", webserver.Args{"domains": []string{"shop.test", "www.shop.test"}, "email": "ops@shop.test", "auto_renew": true})
	a.Must(t, "SSL_APPLY", webserver.Args{"domain": "shop.test", "artifact": issued.Artifacts[0].GetRef()})
	host := answers{}
	host.add("host", a.Host())
	write(d.path("host.json"), string(expect.Must(json.MarshalIndent(host, "", " "))))

	write(filepath.Join(s.Dir, "app", "app.conf"), "original")
	apply, _ := filesOf(t, s.Dir)
	expect.Must(commandtest.Run(t.Context(), apply, `{"path": "app/app.conf", "content": "applied"}`))
	if !commandtest.Crash(t, apply, `{"path": "app/app.conf", "content": "half done"}`, func(step string) bool { return step == "check" }) {
		t.Fatal("CONFIG_APPLY has no step named check")
	}
	expect.Fault(t, updateToBroken(t, s.Dir, "first"), fault.ExecutionFailed, "does not work here")

	for name, text := range s.Files(t) {
		if text != "" && name != "etc/nginx.conf" && name != "etc/fastcgi_params" {
			write(d.path("server", name), strings.ReplaceAll(text, s.Dir, serverRoot))
		}
	}
}

func (d data) unpackServer(root string) {
	for name, text := range filesUnder(d.path("server")) {
		file := filepath.Join(root, name)
		expect.OK(os.MkdirAll(filepath.Dir(file), 0o755))
		expect.OK(os.WriteFile(file, []byte(strings.ReplaceAll(text, serverRoot, root)), 0o644))
	}
}

// filesOf returns CONFIG_APPLY for the folder app under root, and the host that recovers it after a crash.
func filesOf(t *testing.T, root string) (command.Command, command.Recoverer) {
	folders := map[string]commands.Folder{"app": {Dir: filepath.Join(root, "app"), Check: []string{"true"}}}
	all, host, err := commands.New(commands.Config{Folders: folders}, filepath.Join(root, "state"))
	expect.OK(err)
	return commandtest.Find(t, all, "CONFIG_APPLY"), host.(command.Recoverer)
}

const brokenBinary = "#!/bin/sh\nexit 1\n"

// updateJob is a job of an agent whose gateway has brokenBinary.
type updateJob struct {
	command.Job
	command.Agent
	id string
}

func (j updateJob) ID() string { return j.id }

func (updateJob) Download(context.Context, string, int64) (io.ReadCloser, error) {
	return io.NopCloser(strings.NewReader(brokenBinary)), nil
}

func updateToBroken(t *testing.T, root, jobID string) error {
	u := &update.Updater{StateDir: filepath.Join(root, "state")}
	// An Updater takes jobs once it has run an agent, even one that cannot enrol.
	unenrolled := expect.Must(agent.New(agentConfig(t, t.TempDir(), testbed.FreeAddr(t), "", note)))
	expect.Fault(t, u.Run(t.Context(), unenrolled, slog.New(slog.DiscardHandler)), fault.Unauthorized, "no token")
	c := u.Command()
	c.Run = func(ctx context.Context, job command.Job) (command.Result, error) {
		return u.Command().Run(ctx, updateJob{Job: job, id: jobID})
	}
	return expect.Err(commandtest.Run(t.Context(), c, fmt.Sprintf(`{"sha256": "%x"}`, sha256.Sum256([]byte(brokenBinary)))))
}

func TestSitesAndCertificatesOfEveryReleaseAreKnown(t *testing.T) {
	eachRelease(t, func(t *testing.T, d data) {
		s := webserver.Start(t, "nginx")
		d.unpackServer(s.Dir)
		ca := s.StartCA(t, decades)
		a := s.Agent(ca.SSL)
		// Writing the site again takes its file for the agent's own, and moves it to this server's ports.
		a.Must(t, "SITE_CREATE", webserver.Args{"domain": "shop.test", "aliases": []string{"www.shop.test"}})
		host := answers{}
		host.add("host", a.Host())
		host.include(t, d.recorded("host.json"))
		if host["host: .sites[0].domain"] != "shop.test" || host["host: .certificates[0].auto_renew"] != "true" {
			t.Errorf("the host is %v", host)
		}
		a.Must(t, "SSL_APPLY", webserver.Args{"domain": "shop.test", "artifact": host["host: .certificates[0].name"]})

		// An account is filed under its CA's address, which is another in each test.
		accounts, name := filepath.Join(s.Dir, "state", "ssl", "accounts"), sha256.Sum256([]byte(ca.SSL.DirectoryURL+" ops@shop.test"))
		account := filepath.Join(accounts, fmt.Sprintf("%x.json", name[:12]))
		expect.OK(os.Rename(expect.Must(filepath.Glob(accounts + "/*.json"))[0], account))
		before := filesUnder(accounts)
		a.Must(t, "SSL_ISSUE", webserver.Args{"domains": []string{"shop.test"}, "email": "ops@shop.test"})
		if !maps.Equal(before, filesUnder(accounts)) {
			t.Error("the agent made a new account, and did not use the old one")
		}

		makeNewer(filepath.Join(s.Dir, "state", "ssl", "certificates", host["host: .certificates[0].name"]+".json"))
		s.Agent(ca.SSL).Refused(t, fault.UnsupportedVersion, "format 999", "SSL_APPLY", webserver.Args{"domain": "shop.test", "artifact": host["host: .certificates[0].name"]})
		makeNewer(filepath.Join(s.Dir, "state", "sites", "shop.test.json"))
		s.Agent(ca.SSL).Refused(t, fault.UnsupportedVersion, "format 999", "SITE_DELETE", webserver.Args{"domain": "shop.test"})
	})
}

func TestAFileThatAnyReleaseWroteCanBePutBack(t *testing.T) {
	eachRelease(t, func(t *testing.T, d data) {
		root := t.TempDir()
		d.unpackServer(root)
		apply, files := filesOf(t, root)
		file := filepath.Join(root, "app", "app.conf")
		if expect.OK(files.Recover(t.Context())); read(file) != "applied" {
			t.Errorf("after the crash is undone, the file has %q", read(file))
		}
		expect.Must(commandtest.Run(t.Context(), apply, `{"path": "app/app.conf", "remove": true}`))
		if read(file) != "original" {
			t.Errorf("after its removal, the file has %q", read(file))
		}
		d.unpackServer(root)
		makeNewer(filepath.Join(root, "state", "files", "pending.json"))
		expect.Fault(t, files.Recover(t.Context()), fault.UnsupportedVersion, "format 999")
	})
}

func TestAnUpdateThatFailedUnderAnyReleaseIsRemembered(t *testing.T) {
	eachRelease(t, func(t *testing.T, d data) {
		expect.Fault(t, updateToBroken(t, d.path("server"), "second"), fault.WrongState, "has failed on this server before")
		makeNewer(d.path("server", "state", "update.json"))
		expect.Fault(t, updateToBroken(t, d.path("server"), "third"), fault.UnsupportedVersion, "format 999")
	})
}
