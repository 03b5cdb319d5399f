//go:build unix

package webserver

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"

	"github.com/yakgate/yakgate/test/testbed"
)

// Visit is one request on a new connection, with full control of the names that it sends.
type Visit struct {
	// Dial connects to Address. The default is the test's own network.
	Dial    func(ctx context.Context, network, address string) (net.Conn, error)
	Address string
	// Host is the Host header. With TLS, SNI is the name in the handshake, and may be empty.
	Host, SNI, Path string
	TLS             bool
}

// Seen returns all that the visitor sees: the names in the certificate, the status and the body, or else the error.
// It accepts any certificate, as a visitor does who dismisses the browser's warning.
func (v Visit) Seen(ctx context.Context) string {
	ctx, cancel := context.WithTimeout(ctx, testbed.Timeout)
	defer cancel()
	url, seen := "http://"+v.Address+v.Path, ""
	if v.TLS {
		url = "https://" + v.Address + v.Path
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err.Error()
	}
	request.Host = v.Host
	config := &tls.Config{ServerName: v.SNI, InsecureSkipVerify: true} //nolint:gosec // The caller checks the certificate's names.
	response, err := (&http.Transport{DisableKeepAlives: true, DialContext: v.Dial, TLSClientConfig: config}).RoundTrip(request)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	if response.TLS != nil {
		seen = fmt.Sprintf("certificate %v, ", response.TLS.PeerCertificates[0].DNSNames)
	}
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return err.Error()
	}
	return fmt.Sprintf("%sstatus %d: %s", seen, response.StatusCode, body)
}
