package site

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"path/filepath"
	"slices"
	"time"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/agent/internal/undo"
)

// placeholderFile holds the certificate for names that have none. No site's file has this name, because no domain does.
func (c Config) placeholderFile() string { return filepath.Join(c.TLSDir, "_placeholder.pem") }

// canRejectHandshake reports whether the web server can refuse TLS for a name. Only nginx can, from version 1.19.4.
func (op *operation) canRejectHandshake(ctx context.Context) bool {
	if op.layout.Server != vhost.Nginx {
		return false
	}
	build, _, _ := process.Output(ctx, []string{op.server.Binary(), "-v"}, 1024)
	return slices.Compare(nginxVersion(build), []int{1, 19, 4}) >= 0
}

// planPlaceholder creates the placeholder certificate if the shared files need it during the change, and removes it
// if they do not need it after the change.
func (c *change) planPlaceholder(during, after []vhost.Site) error {
	edit, err := undo.NewEdit(c.cfg.placeholderFile(), privateFile, nil)
	if err != nil {
		return err
	}
	used := c.layout.PlaceholderFile != ""
	if used && c.layout.ServesTLS(during) && edit.Old == nil {
		edit.New, err = newPlaceholder()
		if err != nil {
			return err
		}
		c.stage = append(c.stage, edit)
		edit.Old, edit.New = edit.New, nil
	}
	if edit.Old != nil && (!used || !c.layout.ServesTLS(after)) {
		c.commit = append(c.commit, edit)
	}
	return nil
}

// newPlaceholder returns the PEM of a self-signed certificate and its key. No client trusts it, so it need not expire.
func newPlaceholder() ([]byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: vhost.PlaceholderName}, DNSNames: []string{vhost.PlaceholderName},
		NotBefore: time.Now(), NotAfter: time.Now().AddDate(100, 0, 0),
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	return slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}),
	), err
}
