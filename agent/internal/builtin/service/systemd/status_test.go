package systemd

import (
	"slices"
	"strings"
	"testing"
)

const twoUnits = `Warning: something on stderr
Type=oneshot
Id=a\x2db.service
ActiveState=inactive
Job=71
TriggeredBy=a.timer a.socket
RequiredBy=x.service "y@a\\x2db.service"
BoundBy=z.service

Listen=/run/a b.sock (Stream)
Listen=[::]:80 (Stream)
Id=a.socket
ActiveState=active
Job=`

func TestTheDescriptionsOfSeveralUnitsAreKeptApart(t *testing.T) {
	units := parseStatuses(twoUnits)
	if !slices.Equal(Names(units), []string{`a\x2db.service`, "a.socket"}) {
		t.Fatalf("got %+v", units)
	}
	service, socket := units[0], units[1]
	if !service.Starting() || !service.EndsByItself() || !slices.Equal(service.Sockets, []string{"a.socket"}) ||
		!slices.Equal(service.StopsWithIt, []string{"x.service", `y@a\x2db.service`, "z.service"}) {
		t.Errorf("the service is %+v", service)
	}
	if !socket.Active() || socket.HasJob || !slices.Equal(socket.Listen, []string{"/run/a b.sock", "[::]:80"}) {
		t.Errorf("the socket is %+v", socket)
	}
}

func FuzzParseStatuses(f *testing.F) {
	f.Add(twoUnits)
	f.Fuzz(func(t *testing.T, output string) {
		for _, unit := range parseStatuses(output) {
			if unit.ID == "" || !strings.Contains(output, "Id="+unit.ID) || unit.Active() && unit.Starting() {
				t.Errorf("got %+v", unit)
			}
		}
	})
}
