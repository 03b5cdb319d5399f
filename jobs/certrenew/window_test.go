package certrenew

import (
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func TestTheReportedTimeDecidesWhenACertificateIsDueUnlessItIsAbsurd(t *testing.T) {
	from := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	at := func(age time.Duration) *timestamppb.Timestamp { return timestamppb.New(from.Add(age)) }
	for name, c := range map[string]struct {
		renewAt *timestamppb.Timestamp
		want    time.Duration
	}{
		"none, as from an old agent": {nil, 60 * day},
		"early":                      {at(3 * day), 3 * day},
		"late":                       {at(80 * day), 80 * day},
		"after the expiry":           {at(91 * day), 60 * day},
		"not a time":                 {&timestamppb.Timestamp{Nanos: -1}, 60 * day},
	} {
		cert := &agentv1.SiteCertificate{AutoRenew: true, NotBefore: at(0), NotAfter: at(90 * day), RenewAt: c.renewAt}
		_, _, early := slot(cert, from.Add(c.want-time.Second))
		number, _, due := slot(cert, from.Add(c.want))
		if early || !due || number != 0 {
			t.Errorf("%s: due a second early: %t, on time: %t, in slot %d", name, early, due, number)
		}
	}
}
