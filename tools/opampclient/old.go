//go:build old

package main

import (
	"context"
	"io"

	"github.com/oklog/ulid/v2"
	"github.com/open-telemetry/opamp-go/client/types"
	"github.com/open-telemetry/opamp-go/protobufs"
)

func newUID() []byte { return []byte(ulid.Make().String()) }

func parseUID(text string) ([]byte, error) { return []byte(text), nil }

func formatUID(uid []byte) string { return ulid.MustParseStrict(string(uid)).String() }

func certificates(c *protobufs.TLSCertificate) (own, ca []byte) {
	return c.GetPublicKey(), c.GetCaPublicKey()
}

func (a *agent) addReleaseSettings(s *types.StartSettings) {
	s.InstanceUid = string(a.uid)
	s.Callbacks = types.CallbacksStruct{
		OnMessageFunc: a.onMessage, OnCommandFunc: a.onCommand, GetEffectiveConfigFunc: a.effectiveConfig,
		OnOpampConnectionSettingsFunc: a.onSettings, OnErrorFunc: onError, OnConnectFailedFunc: onConnectFailed,
	}
	s.Capabilities = protobufs.AgentCapabilities_AgentCapabilities_ReportsRemoteConfig<<1 - 1
}

// UpdateContent is not given the signature in this release.
func (p *packages) UpdateContent(_ context.Context, name string, data io.Reader, hash []byte) error {
	return p.install(name, data, hash, nil)
}
