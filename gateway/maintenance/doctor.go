package maintenance

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"runtime"
	"strings"
	"time"

	"github.com/shirou/gopsutil/v4/disk"

	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/gateway/internal/datadir"
	"github.com/yakgate/yakgate/gateway/internal/expiry"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Finding is the result of one check.
type Finding struct {
	Check  string `json:"check"`
	OK     bool   `json:"ok"`
	Detail string `json:"detail"`
}

type doctor struct {
	config gateway.Config
	keys   *keyring.Keyring
	// apiCertificate is the operator's own certificate for the API, or nil.
	apiCertificate *tls.Certificate
}

// Doctor checks what a gateway with these settings needs, whether or not one runs.
func Doctor(ctx context.Context, c gateway.Config) []Finding {
	var findings []Finding
	note := func(check, detail string, err error) bool {
		if err != nil {
			detail = err.Error()
		}
		findings = append(findings, Finding{check, err == nil, detail})
		return err == nil
	}
	if !note("settings", "valid", c.Validate()) {
		return findings
	}
	keys, err := keyring.Open(c.DataDir, c.Hosts)
	if !note("credentials", "readable", err) {
		return findings
	}
	s := &doctor{config: c, keys: keys}
	dir := datadir.Dir(c.DataDir)
	if c.Advanced.APICertFile != "" {
		s.apiCertificate, err = listen.LoadCertificate(c.Advanced.APICertFile, c.Advanced.APIKeyFile)
		note("api certificate", "readable", err)
	}
	for _, check := range []struct {
		name string
		run  func(context.Context) (string, error)
	}{
		{"permissions", s.checkPermissions}, {"clock", s.checkClock}, {"certificates", s.checkExpiries}, {"disk", s.checkDisk},
	} {
		detail, err := check.run(ctx)
		note(check.name, detail, err)
	}
	if unlock, err := dir.Lock(); fault.Is(err, fault.Conflict) {
		detail, err := s.askRunning(ctx)
		note("gateway", detail, err)
		detail, err = s.checkRunningStore(ctx)
		note("store", detail, err)
	} else if note("gateway", "not running", err) {
		defer unlock() //nolint:errcheck // the lock holds no data
		detail, err := s.checkStore(ctx)
		note("store", detail, err)
		for _, port := range [][2]string{
			{"agent-listen", c.AgentListen}, {"api-listen", c.APIListen}, {"ops-listen", c.OpsListen},
			{"opamp-listen", c.Adapters.OpAMP.Listen}, {"loongcollector-listen", c.Adapters.LoongCollector.Listen}, {"bee-listen", c.Adapters.Bee.Listen},
		} {
			name, address := port[0], port[1]
			if address == "" {
				continue
			}
			if listener, err := listen.Bind(ctx, "--"+name, address); note(name, address+" is free", err) {
				_ = listener.Close() // nobody has connected
			}
		}
	}
	return findings
}

func (s *doctor) checkPermissions(context.Context) (string, error) {
	for _, name := range []string{"credentials", "root", "admin.json"} {
		path := s.config.DataDir + string(os.PathSeparator) + name
		if info, err := os.Stat(path); err == nil && info.Mode().Perm()&0o077 != 0 && runtime.GOOS != "windows" {
			return "", fmt.Errorf("other users may read %s; run chmod go= on it", path)
		}
	}
	return "only the owner may read the keys", nil
}

func (s *doctor) checkClock(context.Context) (string, error) {
	if behind := time.Until(s.keys.Trust().GetIssuedAt().AsTime()); behind > time.Minute {
		return "", fmt.Errorf("the clock is at least %s behind: it shows a time before the credentials were made; set it by NTP", behind.Round(time.Second))
	}
	return time.Now().UTC().Format(time.RFC3339), nil
}

func (s *doctor) checkExpiries(context.Context) (string, error) {
	const warning = 14 * 24 * time.Hour
	remedies := map[string]string{"root": "make a new installation", "issuing_ca": "run `yakgate rotate` through its phases", "api": "renew it"}
	for kind, at := range expiry.OfGateway(s.keys, s.apiCertificate) {
		if remedy, ok := remedies[kind]; ok && time.Until(at) < warning {
			return "", fmt.Errorf("the %s certificate expires on %s; %s", kind, at.Format(time.DateOnly), remedy)
		}
	}
	return fmt.Sprintf("generation %d, phase %s", s.keys.Generation(), s.keys.Phase()), nil
}

func (s *doctor) checkDisk(ctx context.Context) (string, error) {
	const least = 256 << 20
	usage, err := disk.UsageWithContext(ctx, s.config.DataDir)
	if err != nil {
		return "", err
	}
	if usage.Free < least {
		return "", fmt.Errorf("the data folder's disk has %d MiB free; make room, or new jobs will soon be refused", usage.Free>>20)
	}
	return fmt.Sprintf("%d MiB free", usage.Free>>20), nil
}

// askRunning asks the running gateway whether it is ready, which includes reaching its store.
func (s *doctor) askRunning(ctx context.Context) (string, error) {
	address, err := net.ResolveTCPAddr("tcp", s.config.OpsListen)
	if err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+listen.Local(address)+"/readyz", nil)
	if err != nil {
		return "", err
	}
	reply, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Do(req)
	if err != nil {
		return "", fmt.Errorf("a gateway is running, and does not answer at --ops-listen: %w; pass the settings that it was started with", err)
	}
	defer reply.Body.Close()
	body, _ := io.ReadAll(io.LimitReader(reply.Body, 4096)) // A part of the reason is better than none.
	if reply.StatusCode != http.StatusOK {
		return "", fmt.Errorf("running, and %s", strings.TrimSpace(string(body)))
	}
	if strings.TrimSpace(string(body)) != "ok" {
		return "", errors.New("running and ready, but it has found damage in its store")
	}
	return "running and ready", nil
}
