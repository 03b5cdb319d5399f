package connections

import (
	"crypto/tls"
	"crypto/x509"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	hidden       = "[hidden]"
	gatewayField = "opamp"
	othersPrefix = "other_connections."
	maxHeartbeat = 24 * time.Hour
)

// byField returns the destinations that are set, by the path of their field.
func byField(d *apiv1.Destinations) map[string]*apiv1.Destination {
	all := map[string]*apiv1.Destination{
		gatewayField: d.GetOpamp(), "own_metrics": d.GetOwnMetrics(), "own_traces": d.GetOwnTraces(), "own_logs": d.GetOwnLogs(),
	}
	for name, other := range d.GetOtherConnections() {
		all[othersPrefix+name] = other
	}
	maps.DeleteFunc(all, func(_ string, d *apiv1.Destination) bool { return d == nil })
	return all
}

func check(set *apiv1.ConnectionSettings) error {
	d := set.GetDestinations()
	all := byField(d)
	switch {
	case set.GetName() == "" || fleet.CheckName(set.GetName()) != nil:
		return fault.Field("name", "must have 1 to %d bytes, with no space, slash or leading dash", wirelimit.NameBytes)
	case d.GetHeartbeatSec() > 0 && d.GetOpamp() == nil:
		return fault.Field("heartbeat_sec", "travels with the settings for the gateway itself; add `opamp: {}`")
	case time.Duration(d.GetHeartbeatSec())*time.Second > maxHeartbeat:
		return fault.Field("heartbeat_sec", "must be at most %d", maxHeartbeat/time.Second)
	case len(all) == 0:
		return fault.Field("destinations", "there is none; give opamp, own_metrics, own_traces, own_logs or other_connections")
	}
	for _, field := range slices.Sorted(maps.Keys(all)) {
		if err := checkDestination(field, all[field]); err != nil {
			return err
		}
	}
	return nil
}

func checkDestination(field string, d *apiv1.Destination) error {
	other := strings.HasPrefix(field, othersPrefix)
	hasPair := d.GetCertificate()+d.GetPrivateKey() != ""
	switch {
	case field == othersPrefix:
		return fault.Field("other_connections", "each needs a name")
	case !other && len(d.GetSettings()) > 0:
		return fault.Field(field+".settings", "only other connections have them")
	case field == gatewayField && hasPair:
		return fault.Field(field+".certificate", "leave it out: the gateway gives each agent one of its own")
	case field == gatewayField && d.GetEndpoint() != "" && !isURL(d.GetEndpoint(), "wss", "https"):
		return fault.Field(field+".endpoint", "must be a URL such as wss://gateway.example:4320/v1/opamp, with no password in it")
	case field != gatewayField && !other && !isURL(d.GetEndpoint(), "https", "http"):
		return fault.Field(field+".endpoint", "must be the URL of an OTLP/HTTP receiver, such as https://otlp.example:4318/v1/metrics, with no password in it")
	case d.GetCaCertificate() != "" && !x509.NewCertPool().AppendCertsFromPEM([]byte(d.GetCaCertificate())):
		return fault.Field(field+".ca_certificate", "holds no certificate in PEM")
	}
	if _, err := tls.X509KeyPair([]byte(d.GetCertificate()), []byte(d.GetPrivateKey())); hasPair && err != nil {
		return fault.Field(field+".certificate", "%w; give a certificate and its private_key, both in PEM", err)
	}
	for name, value := range d.GetHeaders() {
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return fault.Field(field+".headers", "%.40q: HTTP allows no space in a header's name, and no line break in its value", name)
		}
	}
	return nil
}

func isURL(text string, schemes ...string) bool {
	u, err := url.Parse(text)
	return err == nil && u.Host != "" && u.User == nil && slices.Contains(schemes, u.Scheme)
}

// redacted returns a copy of a set in which everything that may be secret is hidden.
func redacted(set *apiv1.ConnectionSettings) *apiv1.ConnectionSettings {
	set = proto.CloneOf(set)
	for _, d := range byField(set.GetDestinations()) {
		for _, values := range []map[string]string{d.GetHeaders(), d.GetSettings()} {
			for name := range values {
				values[name] = hidden
			}
		}
		if d.GetPrivateKey() != "" {
			d.PrivateKey = hidden
		}
		if before, _, found := strings.Cut(d.GetEndpoint(), "?"); found {
			d.Endpoint = before + "?" + hidden
		}
		if at := strings.LastIndexByte(d.GetEndpoint(), '@'); at >= 0 {
			d.Endpoint = hidden + d.GetEndpoint()[at:]
		}
	}
	return set
}
