// Package expiry finds when certificates expire, for the metrics and for the doctor.
package expiry

import (
	"crypto/tls"
	"crypto/x509"
	"time"

	"github.com/yakgate/yakgate/signing/keyring"
)

// Earliest holds the earliest expiry of each kind of certificate.
type Earliest map[string]time.Time

// Note records an expiry, unless its kind has an earlier one.
func (e Earliest) Note(kind string, at time.Time) {
	if first, ok := e[kind]; !ok || at.Before(first) {
		e[kind] = at
	}
}

// OfGateway returns the expiries of a gateway's own certificates. api may be nil.
func OfGateway(keys *keyring.Keyring, api *tls.Certificate) Earliest {
	first := Earliest{"root": keys.Root().NotAfter}
	if ca, err := x509.ParseCertificate(keys.Trust().GetIssuingCas()[0]); err == nil {
		first.Note("issuing_ca", ca.NotAfter)
	}
	if own, err := keys.ServerCertificate(); err == nil && own.Leaf != nil {
		first.Note("gateway", own.Leaf.NotAfter)
	}
	if api != nil {
		first.Note("api", api.Leaf.NotAfter)
	}
	return first
}
