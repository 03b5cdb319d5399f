package agent_test

import (
	"encoding/base64"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/test/testbed"
)

// troubles lists the findings that are not OK, as "check:status".
func troubles(t *testing.T, config agent.Config) (list, messages string) {
	for _, f := range agent.Doctor(t.Context(), config) {
		if f.Status != agent.StatusOK {
			list, messages = strings.TrimSpace(list+" "+f.Check+":"+string(f.Status)), messages+f.Message+"\n"
		}
	}
	return list, messages
}

func TestTheDoctorFindsEachFaultAndChangesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	examine := func(want string, change func(*agent.Config)) {
		t.Helper()
		config := r.config
		change(&config)
		if got, messages := troubles(t, config); got != want {
			t.Errorf("found %q, want %q:\n%s", got, want, messages)
		}
	}
	ahead := func(d time.Duration) func(*agent.Config) {
		return func(c *agent.Config) { c.Now = func() time.Time { return time.Now().Add(d) } }
	}
	examine("certificate:warning", func(*agent.Config) {})
	examine("certificate:failed", func(c *agent.Config) { c.Token = "" })
	examine("certificate:warning pin:failed", func(c *agent.Config) { c.Token = enrollment.Token{Pin: signing.Pin{}}.Text() })
	if _, err := os.Stat(r.config.StateDir); err == nil {
		t.Fatal("the doctor made the state folder")
	}

	_, c := r.connect()
	examine("", func(*agent.Config) {})
	examine("config:failed", func(c *agent.Config) { c.Gateways = nil })
	examine("tcp:failed", func(c *agent.Config) { c.Gateways = []string{testbed.FreeAddr(t)} })
	examine("clock:failed", ahead(10*time.Minute))
	examine("certificate:warning clock:failed", ahead(5*365*24*time.Hour))
	examine("disk:failed certificate:failed", func(c *agent.Config) { c.StateDir = filepath.Join(c.StateDir, "lock") })
	plain := httptest.NewServer(http.NotFoundHandler())
	defer plain.Close()
	examine("tls:failed", func(c *agent.Config) { c.Gateways = []string{plain.Listener.Addr().String()} })
	old := gatewayOn(t, r.dir, script{protocols: []string{"http/1.1"}})
	examine("tls:warning", func(c *agent.Config) { c.Gateways = []string{old.addr} })

	c.quiet()
	if enrolments, renewals, hellos := r.counts(); enrolments != 1 || renewals != 0 || hellos != 1 {
		t.Fatalf("the gateway saw %d enrolments, %d renewals and %d hellos", enrolments, renewals, hellos)
	}
}

func TestEverythingGoesThroughTheProxy(t *testing.T) {
	var target atomic.Value
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Proxy-Authorization") != "Basic "+base64.StdEncoding.EncodeToString([]byte("me:p@ss word")) || r.Host != "gateway.test:7443" {
			w.WriteHeader(http.StatusProxyAuthRequired)
			return
		}
		out := must(net.Dial("tcp", target.Load().(string)))
		in, _, _ := http.NewResponseController(w).Hijack()
		_, _ = io.WriteString(in, "HTTP/1.1 200 OK\r\n\r\n")
		go func() { _, _ = io.Copy(out, in); out.Close() }()
		_, _ = io.Copy(in, out)
		in.Close()
	}))
	defer proxy.Close()
	t.Setenv("NO_PROXY", "other.test")
	for _, transport := range []agent.Transport{agent.GRPC, agent.WebSocket} {
		r := newRig(t, script{})
		target.Store(r.addr)
		r.config.Gateways, r.config.Transport = []string{"gateway.test:7443"}, transport

		t.Setenv("HTTPS_PROXY", "me:mistaken@"+proxy.Listener.Addr().String())
		if got, messages := troubles(t, r.config); got != "certificate:warning proxy:failed" || !strings.Contains(messages, "407") || strings.Contains(messages, "mistaken") {
			t.Fatalf("with a wrong password, found %q:\n%s", got, messages)
		}
		t.Setenv("HTTPS_PROXY", "http://me:p%40ss%20word@"+proxy.Listener.Addr().String())
		_, c := r.connect()
		c.begin(r.request(order("k", "CHANGE", "{}")))
		c.finish()
		if got, messages := troubles(t, r.config); got != "" {
			t.Fatalf("found %q:\n%s", got, messages)
		}
	}
}
