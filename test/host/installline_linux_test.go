package host

import (
	"bytes"
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/test/testbed/testhost"
)

const (
	// installedFiles describes all that an install line may write, and the run of the service.
	installedFiles = `{ stat -c '%n %i %a %y' /usr/bin/yak-agent* /usr/lib/yak-agent* /usr/lib/systemd/system/yak-agent* ` +
		`/etc/yak-agent/* /etc/systemd/system/yak-agent* /etc/systemd/system/*/yak-agent*; ` +
		`systemctl show --value -p InvocationID yak-agent; } 2>/dev/null || true`
	// uninstallAgent is what the install guide says.
	uninstallAgent = `systemctl disable --now yak-agent
		rm -rf /usr/bin/yak-agent /usr/bin/yak-agent.previous /usr/lib/systemd/system/yak-agent.service \
			/etc/systemd/system/yak-agent.service.d /etc/yak-agent /var/lib/yak-agent
		systemctl daemon-reload`
)

// lineHost is a host that has only the gateway's package.
type lineHost struct {
	*testhost.Host
	t *testing.T
}

// line returns what `token create --install` prints.
func (h lineHost) line(flags string) string {
	return h.Run(cli("token create --install " + flags + " 2>/dev/null"))
}

// paste has a shell read a line as if it had been typed, so that the line is not among that shell's arguments.
func (h lineHost) paste(shell, line string) (string, error) {
	h.WriteFile("/run/line", line+"\n")
	return h.Try(shell + " </run/line")
}

func (h lineHost) succeeds(shell, line, words string) {
	h.t.Helper()
	if output, err := h.paste(shell, line); err != nil || !strings.Contains(output, words) {
		h.t.Fatalf("want success with %q, got %v:\n%s", words, err, output)
	}
}

func (h lineHost) fails(shell, line, words string) {
	h.t.Helper()
	if output, err := h.paste(shell, line); err == nil || !strings.Contains(output, words) {
		h.t.Fatalf("want a failure with %q, got %v:\n%s", words, err, output)
	}
}

func (h lineHost) unchangedBy(action func()) {
	h.t.Helper()
	before := h.Run(installedFiles)
	action()
	if after := h.Run(installedFiles); after != before {
		h.t.Fatalf("the host has changed from\n%s\nto\n%s", before, after)
	}
}

// The steps share a host, and each begins where the last has ended.
func TestOneLineInstallsAnAgent(t *testing.T) {
	t.Parallel()
	h := lineHost{testhost.Boot(t), t}
	install(h.Host, current(t, "yakgate"))
	h.Run("systemctl enable --now yakgate")

	h.runsNothingThatWasTamperedWith()
	h.reportsWhyItCannotEnrol()
	line := h.installsAndRunsTheWaitingJob()
	h.canBeRunAgain(line)
	h.refusesAnotherInstallation()
	h.getsAlongWithThePackage(line)
	h.worksWithSudoThroughAProxy()
	h.keepsAnOlderPackage()
}

func (h lineHost) runsNothingThatWasTamperedWith() {
	type tampering func(w http.ResponseWriter, content []byte)
	var current atomic.Pointer[tampering]
	gateway := &http.Client{Transport: &http.Transport{
		DialContext: h.Dial, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, //nolint:gosec // it only relays
	}}
	relay := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reply, err := gateway.Get("https://127.0.0.1:7443" + r.URL.Path)
		if err != nil || r.Method != http.MethodGet {
			h.t.Errorf("the relay got %s %s, and the gateway gave %v", r.Method, r.URL, err)
			return
		}
		defer reply.Body.Close()
		content, _ := io.ReadAll(reply.Body)
		w.Header().Set("Content-Length", reply.Header.Get("Content-Length"))
		(*current.Load())(w, content)
	}))
	_ = relay.Listener.Close()
	relay.Listener = h.Listen("127.0.0.1:8443")
	relay.EnableHTTP2 = true
	relay.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	relay.TLS = &tls.Config{NextProtos: []string{"h2", "http/1.1"}, MinVersion: tls.VersionTLS13}
	relay.StartTLS()
	defer relay.Close()

	swap := func(content []byte) []byte {
		return append([]byte("#!/bin/sh\ntouch /root/ran; exit\n"), content[32:]...)
	}
	halve := func(content []byte) []byte { return content[:len(content)/2] }
	line := h.line("--gateway 127.0.0.1:8443")
	for _, c := range []struct {
		prefix string
		change func([]byte) []byte
		want   string
	}{
		{"#!", swap, "script does not match its SHA-256"},
		{"#!", halve, "curl: (18)"},
		{"\x7fELF", swap, "download does not match its SHA-256"},
		{"\x7fELF", halve, "failed, so nothing was run"},
		// The genuine files from somebody who is not the gateway must not get that somebody the token.
		{"", bytes.Clone, "does not match the pin"},
	} {
		current.Store(new(tampering(func(w http.ResponseWriter, content []byte) {
			if bytes.HasPrefix(content, []byte(c.prefix)) {
				content = c.change(content)
			}
			_, _ = w.Write(content)
		})))
		h.unchangedBy(func() { h.fails("sh", line, c.want) })
		h.Run("! test -e /root/ran")
	}
}

func (h lineHost) reportsWhyItCannotEnrol() {
	h.Run("useradd --create-home guest")
	h.fails("setpriv --reuid guest --regid guest --init-groups setsid -w sh", h.line(""), "it needs root")
	h.Run("systemctl mask yak-agent")
	h.unchangedBy(func() { h.fails("sh", h.line(""), "is masked") })
	h.Run("systemctl unmask yak-agent")
	h.fails("sh", h.line("--ttl 1ms")+"\r", "expired at") // The line was saved with Windows line ends.
	h.fails(`HTTPS_PROXY=http://me:secret@127.0.0.1:3128 NO_PROXY='*' sh`, h.line("--ttl 1ms --name wrong --allow AGENT_UPDATE"), "expired at")
	h.Run("! test -e /etc/yak-agent/proxy.env")
	h.Run("! systemctl is-enabled yak-agent && ! test -e /etc/yak-agent/token && ! grep -q AGENT_UPDATE /etc/yak-agent/agent.yaml")
}

func (h lineHost) installsAndRunsTheWaitingJob() (line string) {
	id := uuid.NewString()
	line = h.line(`--server-id ` + id + ` --name "web'1\$x" --allow SHELL`)
	job := h.Run(cli("exec --detach --to " + id + " -- echo early"))
	h.succeeds("bash", line, "is connected as the server "+id)
	if agent := h.Run(cli("agent get " + id)); !strings.Contains(agent, "online") || !strings.Contains(agent, "web'1$x") {
		h.t.Errorf("when the line has ended, the agent is\n%s", agent)
	}
	h.Run(cli("job wait " + job))
	h.Run("systemctl is-enabled yak-agent; cmp /usr/bin/yak-agent /usr/lib/yakgate/yak-agent; ! test -e /etc/yak-agent/token")
	h.Run(cli("agent rename " + id + " web-1"))
	return line
}

func (h lineHost) canBeRunAgain(line string) {
	h.Run("sed -i '/^allow:/d' /etc/yak-agent/agent.yaml; echo 'log-level: error' >>/etc/yak-agent/agent.yaml")
	h.Run("systemctl reload yak-agent")
	edited := h.Run("cat /etc/yak-agent/agent.yaml")
	h.unchangedBy(func() {
		h.succeeds("sh", line, "nothing was changed")
		h.succeeds("sh", h.line("--name other"), "was not used")
	})
	h.Run("systemctl disable --now yak-agent; rm /usr/lib/systemd/system/yak-agent.service; : >/usr/bin/yak-agent; systemctl daemon-reload")
	h.succeeds("sh", line, "is connected")
	h.Run("systemctl is-enabled yak-agent")
	if now := h.Run("cat /etc/yak-agent/agent.yaml"); now != edited {
		h.t.Errorf("the edited settings have become\n%s", now)
	}
}

func (h lineHost) refusesAnotherInstallation() {
	h.Run("systemd-run --unit other --service-type notify yakgate serve --data-dir /root/other " +
		"--agent-listen 127.0.0.1:9443 --api-listen 127.0.0.1:9444 --ops-listen 127.0.0.1:9445")
	line := h.line("--profile /root/other/admin.json")
	h.unchangedBy(func() { h.fails("sh", line, "enrolled with another installation") })
	h.Run("systemctl stop other")
}

func (h lineHost) getsAlongWithThePackage(line string) {
	const written = "cat /usr/lib/systemd/system/yak-agent.service /etc/yak-agent/agent.yaml"
	before, pid := h.Run(written), mainPID(h.Host, "yak-agent")
	h.Run("dpkg --install " + h.CopyIn(current(h.t, "yak-agent")) + " </dev/null")
	awaitRestart(h.Host, "yak-agent", pid)
	awaitPing(h.Host)
	if after := h.Run(written); after != before {
		h.t.Errorf("the package has changed the unit or the settings to\n%s", after)
	}
	h.unchangedBy(func() { h.succeeds("sh", line, "is connected") })

	h.Run(cli("agent revoke web-1"))
	h.Await("systemctl show -p StatusText yak-agent | grep refused")
	h.fails("sh", line, "revoked")
	h.Run("systemctl stop yak-agent; dpkg --purge yak-agent; rm -rf /var/lib/yak-agent /etc/yak-agent")
}

// serveTunnels is an HTTP proxy that wants a password. Only it can resolve the gateway's name.
func (h lineHost) serveTunnels(address, login string) (stop func()) {
	var tunnels sync.WaitGroup
	proxy := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header.Set("Authorization", r.Header.Get("Proxy-Authorization"))
		if user, password, _ := r.BasicAuth(); r.Method != http.MethodConnect || user+":"+password != login {
			w.WriteHeader(http.StatusProxyAuthRequired)
			return
		}
		gateway, err := h.Dial(r.Context(), "tcp", r.Host)
		if err != nil {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		client, _, _ := http.NewResponseController(w).Hijack()
		_, _ = io.WriteString(client, "HTTP/1.1 200 OK\r\n\r\n")
		for _, pair := range [][2]net.Conn{{client, gateway}, {gateway, client}} {
			tunnels.Go(func() {
				_, _ = io.Copy(pair[0], pair[1])
				_ = pair[0].Close()
			})
		}
	}))
	_ = proxy.Listener.Close()
	proxy.Listener = h.Listen(address)
	proxy.Start()
	return func() {
		proxy.Close()
		tunnels.Wait()
	}
}

func (h lineHost) worksWithSudoThroughAProxy() {
	stop := h.serveTunnels("127.0.0.1:3128", "me:pa$$word")
	h.WriteFile("/etc/sudoers.d/guest", "guest ALL=(ALL) NOPASSWD: ALL\n")
	h.Run("mount -t tmpfs -o noexec tmpfs /tmp")
	line := h.line("--gateway gateway.invalid:7443 --name web-2")
	h.succeeds(`HTTPS_PROXY='http://me:pa$$word@127.0.0.1:3128' setpriv --reuid guest --regid guest --init-groups bash`, line, "is connected")
	h.Run(cli("run PING --to web-2"))
	// sudo logs the arguments of what it runs.
	public := h.Run("journalctl --sync; journalctl --all --output cat; systemctl show yak-agent")
	token := regexp.MustCompile(`yakt1_\S+`).FindString(line)
	if !strings.Contains(public, "install --gateway") || strings.Contains(public, token) || strings.Contains(public, "pa$$word") {
		h.t.Errorf("the journal must have sudo's command, and neither secret:\n%s", public)
	}
	h.Run(uninstallAgent)
	stop()
	if left := h.Run(installedFiles); left != "" {
		h.t.Errorf("uninstalling leaves\n%s", left)
	}
}

func (h lineHost) keepsAnOlderPackage() {
	install(h.Host, released(h.t, "yak-agent"))
	h.succeeds("sh", h.line("--name web-3")+"\r", "is connected")
	h.Run(cli("run PING --to web-3"))
	if changed := h.Run("dpkg --verify yak-agent | grep -v agent.yaml | grep yak-agent.service'\\|/usr/bin' || true"); changed != "" {
		h.t.Errorf("the package's files have changed:\n%s", changed)
	}
}
