package opamp

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// offerSettings returns the parts of the agent's connection settings that are new
// to it, or nil. The part for the gateway itself makes an agent dial again, so it
// is left out of an offer that changes only the rest.
func (s *session) offerSettings(tx *store.Txn, r *record, d *apiv1.Destinations) (*protobufs.ConnectionSettingsOffers, error) {
	rest := r.otherSettings(d)
	restHash := s.hash(rest, r.GetOtherPart())
	ownHash := s.hash(&apiv1.Destinations{Opamp: d.GetOpamp(), HeartbeatSec: d.GetHeartbeatSec()}, r.GetOpampPart())
	reported := r.state.GetConnectionSettingsStatus().GetLastConnectionSettingsHash()
	// A new process may have forgotten the settings, unless it restarted in order to use the last offer's certificate.
	mayLack := s.delivery.Restarted || s.delivery.Uncertain && r.can(reportsSettingsStatus)
	lost := mayLack && !s.newCertificate && !bytes.Equal(reported, r.GetSettingsOffered())

	offer := new(protobufs.ConnectionSettingsOffers)
	if lost || !bytes.Equal(restHash, r.GetOtherPart()) {
		offer = rest
		r.OtherPart = restHash
	}
	// The settings for the gateway itself and a new certificate are always offered together.
	ownChanged := ownHash != nil && !bytes.Equal(ownHash, r.GetOpampPart())
	if r.can(acceptsOpAMPSettings) && (ownChanged || s.enrollment.NeedsCertificate(r.Agent, s.who, s.delivery, time.Now())) {
		own, err := s.ownSettings(tx, r, d)
		if err != nil {
			return nil, err
		}
		offer.Opamp = own
		r.OpampPart = ownHash
	}
	if proto.Size(offer) == 0 {
		return nil, nil
	}
	offer.Hash = s.Keys.MAC("opamp settings", slices.Concat(restHash, []byte("/"), r.GetCertificate().GetSerial()))
	r.SettingsOffered = offer.GetHash()
	audit.Append(tx, &apiv1.Event{
		Type: audit.ConnectionSettingsOffered, TenantId: s.id.TenantID, ServerId: s.id.ID, Actor: audit.ByGateway,
		Details: map[string]string{"hash": hex.EncodeToString(offer.GetHash())},
	})
	return offer, nil
}

// hash is keyed, since settings hold secrets. It is nil for an empty message. It is known if that is the message's
// hash from before a rotation, so that a new store secret does not make the settings look changed.
func (s *Server) hash(m proto.Message, known []byte) []byte {
	data, _ := proto.MarshalOptions{Deterministic: true}.Marshal(m) // it was marshalled when it was set
	if len(data) == 0 {
		return nil
	}
	if s.Keys.MatchesDigest("opamp settings", data, known) {
		return known
	}
	return s.Keys.MAC("opamp settings", data)
}

func (r *record) otherSettings(d *apiv1.Destinations) *protobufs.ConnectionSettingsOffers {
	telemetry := func(capability protobufs.AgentCapabilities, to *apiv1.Destination) *protobufs.TelemetryConnectionSettings {
		if to == nil || !r.can(capability) {
			return nil
		}
		return &protobufs.TelemetryConnectionSettings{
			DestinationEndpoint: to.GetEndpoint(), Headers: headers(to.GetHeaders()), Certificate: keyPair(to),
			Tls: tlsSettings(to.GetCaCertificate()),
		}
	}
	offer := &protobufs.ConnectionSettingsOffers{
		OwnMetrics: telemetry(reportsOwnMetrics, d.GetOwnMetrics()),
		OwnTraces:  telemetry(reportsOwnTraces, d.GetOwnTraces()),
		OwnLogs:    telemetry(reportsOwnLogs, d.GetOwnLogs()),
	}
	if r.can(acceptsOtherSettings) {
		offer.OtherConnections = map[string]*protobufs.OtherConnectionSettings{}
		for name, to := range d.GetOtherConnections() {
			offer.OtherConnections[name] = &protobufs.OtherConnectionSettings{
				DestinationEndpoint: to.GetEndpoint(), Headers: headers(to.GetHeaders()), Certificate: keyPair(to),
				Tls: tlsSettings(to.GetCaCertificate()), OtherSettings: to.GetSettings(),
			}
		}
	}
	return offer
}

// ownSettings returns the settings for the gateway itself. They are complete, because they replace all that the agent
// has. They always include a certificate: without one, opampsupervisor stops verifying the gateway.
func (s *session) ownSettings(tx *store.Txn, r *record, d *apiv1.Destinations) (*protobufs.OpAMPConnectionSettings, error) {
	scheme := "wss://"
	if s.peer.polls {
		scheme = "https://"
	}
	sent := map[string]string{}
	if s.who.HasToken() {
		sent["Authorization"] = s.peer.Authorization
	}
	for name, value := range d.GetOpamp().GetHeaders() {
		sent[http.CanonicalHeaderKey(name)] = value
	}
	seconds := cmp.Or(uint64(d.GetHeartbeatSec()), uint64((s.config.Heartbeat+time.Second-1)/time.Second))
	chain, key, err := s.enrollment.Certify(tx, r.Agent, s.who, time.Duration(seconds)*time.Second)
	if err != nil {
		return nil, err
	}
	ca := cmp.Or(d.GetOpamp().GetCaCertificate(), string(s.Keys.RootPEM()))
	certificate := &protobufs.TLSCertificate{Cert: chain, PrivateKey: key, CaCert: []byte(ca)}
	return &protobufs.OpAMPConnectionSettings{
		DestinationEndpoint: cmp.Or(d.GetOpamp().GetEndpoint(), scheme+s.peer.host+Path),
		Headers:             headers(sent), Certificate: certificate, Tls: tlsSettings(ca), HeartbeatIntervalSeconds: seconds,
	}, nil
}

func headers(byName map[string]string) *protobufs.Headers {
	if len(byName) == 0 {
		return nil
	}
	all := new(protobufs.Headers)
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		all.Headers = append(all.Headers, &protobufs.Header{Key: name, Value: byName[name]})
	}
	return all
}

func keyPair(to *apiv1.Destination) *protobufs.TLSCertificate {
	if to.GetCertificate()+to.GetCaCertificate() == "" {
		return nil
	}
	return &protobufs.TLSCertificate{
		Cert: []byte(to.GetCertificate()), PrivateKey: []byte(to.GetPrivateKey()), CaCert: []byte(to.GetCaCertificate()),
	}
}

func tlsSettings(ca string) *protobufs.TLSConnectionSettings {
	if ca == "" {
		return nil
	}
	return &protobufs.TLSConnectionSettings{CaPemContents: ca}
}
