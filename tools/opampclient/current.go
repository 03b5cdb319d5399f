//go:build !old

package main

import (
	"context"
	"io"
	"net/http"

	"github.com/google/uuid"
	"github.com/open-telemetry/opamp-go/client/types"
	"github.com/open-telemetry/opamp-go/protobufs"
)

func newUID() []byte {
	id := uuid.New()
	return id[:]
}

func parseUID(text string) ([]byte, error) {
	id, err := uuid.Parse(text)
	return id[:], err
}

func formatUID(uid []byte) string { return uuid.UUID(uid).String() }

func certificates(c *protobufs.TLSCertificate) (own, ca []byte) { return c.GetCert(), c.GetCaCert() }

func (a *agent) addReleaseSettings(s *types.StartSettings) {
	s.InstanceUid = types.InstanceUid(a.uid)
	s.Callbacks = types.Callbacks{
		OnMessage: a.onMessage, OnCommand: a.onCommand, GetEffectiveConfig: a.effectiveConfig,
		OnOpampConnectionSettings: a.onSettings, OnError: onError, OnConnectFailed: onConnectFailed,
		DownloadHTTPClient: func(context.Context, *protobufs.DownloadableFile) (*http.Client, error) {
			return http.DefaultClient, nil
		},
	}
	if a.askUID {
		a.client.SetFlags(protobufs.AgentToServerFlags_AgentToServerFlags_RequestInstanceUid)
	}
	check(a.client.SetAvailableComponents(&protobufs.AvailableComponents{
		Hash: []byte("one"), Components: map[string]*protobufs.ComponentDetails{"receivers": {SubComponentMap: map[string]*protobufs.ComponentDetails{"otlp": {}}}},
	}))
	every := protobufs.AgentCapabilities_AgentCapabilities_ReportsConnectionSettingsStatus<<1 - 1
	check(a.client.SetCapabilities(&every))
}

func (p *packages) UpdateContent(_ context.Context, name, _ string, data io.Reader, hash, signature []byte) error {
	return p.install(name, data, hash, signature)
}
