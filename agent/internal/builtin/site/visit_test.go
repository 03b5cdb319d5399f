//go:build unix

package site_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

// visitor makes requests to one web server, whatever their host. It follows no redirect.
type visitor struct {
	t         *testing.T
	transport *http.Transport
}

type answer struct {
	*http.Response
	text string
}

func newVisitor(t *testing.T, s *webserver.Server, roots *x509.CertPool) visitor {
	return visitor{t: t, transport: &http.Transport{
		DisableKeepAlives: true, ForceAttemptHTTP2: true, TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			if strings.HasSuffix(address, ":80") || strings.HasSuffix(address, ":8080") {
				return new(net.Dialer).DialContext(ctx, network, s.HTTPAddr())
			}
			return new(net.Dialer).DialContext(ctx, network, s.HTTPSAddr())
		},
	}}
}

// send makes a request. The headers are pairs of a name and a value.
func (v visitor) send(method, url string, body io.Reader, headers ...string) answer {
	v.t.Helper()
	ctx, cancel := context.WithTimeout(v.t.Context(), testbed.Timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, url, body)
	must(v.t, err)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := v.transport.RoundTrip(request)
	must(v.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(v.t, err)
	return answer{Response: response, text: string(text)}
}

// expect gets a URL, and checks the status and a part of the body.
func (v visitor) expect(url string, status int, part string, headers ...string) answer {
	v.t.Helper()
	got := v.send(http.MethodGet, url, nil, headers...)
	v.check(got, status, part)
	return got
}

func (v visitor) check(got answer, status int, part string) {
	v.t.Helper()
	if got.StatusCode != status || !strings.Contains(got.text, part) {
		v.t.Errorf("%s %.300s: status %d, body %.200q; want %d with %.200q", got.Request.Method, got.Request.URL, got.StatusCode, got.text, status, part)
	}
}

// expectFirstLine checks the start of a response that has not ended.
func (v visitor) expectFirstLine(url, want string) {
	v.t.Helper()
	ctx, cancel := context.WithTimeout(v.t.Context(), testbed.Timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	must(v.t, err)
	response, err := v.transport.RoundTrip(request)
	must(v.t, err)
	defer response.Body.Close()
	if line, err := bufio.NewReader(response.Body).ReadString('\n'); line != want {
		v.t.Errorf("%s begins with %q, %v", url, line, err)
	}
}

func (v visitor) expectRedirect(url string, status int, location string) {
	v.t.Helper()
	got := v.send(http.MethodGet, url, nil)
	target := strings.TrimPrefix(got.Header.Get("Location"), "http://"+got.Request.URL.Host) // Apache makes a path absolute.
	if got.StatusCode != status || target != location {
		v.t.Errorf("%s: status %d to %q; want %d to %q", url, got.StatusCode, target, status, location)
	}
}

// writeSite writes files, given as pairs of a name and a text, into a site's folder. It returns the folder.
func writeSite(t *testing.T, s *webserver.Server, domain string, files ...string) string {
	t.Helper()
	folder := filepath.Join(s.Sites.SitesDir, domain)
	for i := 0; i < len(files); i += 2 {
		webserver.WriteFile(t, filepath.Join(folder, files[i]), files[i+1])
	}
	return folder
}

type siteData struct {
	Settings    args   `json:"settings"`
	IncludeFile string `json:"include_file"`
}

func dataOf(t *testing.T, result command.Result) (data siteData) {
	t.Helper()
	must(t, json.Unmarshal(result.Data, &data))
	return data
}
