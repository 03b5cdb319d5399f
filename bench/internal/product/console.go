package product

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"
)

// Browser is signed in to a gateway's console.
type Browser struct {
	client *http.Client
	base   string
}

// SignIn signs in with the owner's key. It opens no page.
func (g *Gateway) SignIn(ctx context.Context) (*Browser, error) {
	jar, err := cookiejar.New(nil)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(g.profile.CA))
	b := &Browser{base: "https://" + g.profile.Address + "/console/", client: &http.Client{
		Jar: jar, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS13}},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	g.Env.Defer(b.client.CloseIdleConnections)
	_, err = b.send(ctx, http.MethodPost, "sign-in", url.Values{"key": {g.profile.APIKey}}.Encode(), http.StatusSeeOther)
	return b, err
}

// FleetPage returns the console's first page.
func (b *Browser) FleetPage(ctx context.Context) (string, error) {
	return b.send(ctx, http.MethodGet, "", "", http.StatusOK)
}

func (b *Browser) send(ctx context.Context, method, path, form string, status int) (string, error) {
	request, err := http.NewRequestWithContext(ctx, method, b.base+path, strings.NewReader(form))
	if err != nil {
		return "", err
	}
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	page, err := fetch(b.client, request, status)
	return string(page), err
}
