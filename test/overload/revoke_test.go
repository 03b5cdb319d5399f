package overload

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestRevokingAKeyEndsItsHTTPRequestsWhoseBodiesNeverArrive(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	config, _ := trusting(t, r.Gateway)
	stolen, id := r.withKey(apiv1.Role_ROLE_OPERATOR)

	web := &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}
	signIn := expect.Must(http.NewRequestWithContext(t.Context(), http.MethodPost, "https://"+r.APIAddr+"/console/sign-in",
		strings.NewReader(url.Values{"key": {stolen.key}}.Encode())))
	signIn.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	signedIn, err := web.RoundTrip(signIn)
	expect.OK(err)
	defer signedIn.Body.Close()
	session := signedIn.Cookies()[0]

	routes := map[string]int{
		"/v1/jobs":     http.StatusUnauthorized,
		"/console/run": http.StatusSeeOther, // to the sign-in page
		"/replicante/lib-0/api/unstable/actions/schedule/ping": http.StatusUnauthorized,
	}
	replies := map[string]*bufio.Reader{}
	for route := range routes {
		conn := expect.Must((&tls.Dialer{Config: config}).DialContext(t.Context(), "tcp", r.APIAddr))
		defer conn.Close()
		must(t, conn.SetDeadline(time.Now().Add(wirelimit.RequestTime*3/4)))
		fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\nCookie: %s=%s\r\n"+
			"Content-Type: application/x-www-form-urlencoded\r\nContent-Length: 100\r\nExpect: 100-continue\r\n\r\n",
			route, stolen.key, session.Name, session.Value)
		replies[route] = bufio.NewReader(conn)
		// The gateway asks for the body when it begins to read it.
		if got := statusOf(replies[route]); got != http.StatusContinue {
			t.Fatalf("%s began with %d", route, got)
		}
	}
	expect.Must(r.Client.Access.RevokeKey(r.Context(), &apiv1.RevokeKeyRequest{Id: id}))
	for route, want := range routes {
		if got := statusOf(replies[route]); got != want {
			t.Errorf("%s ended with %d, want %d", route, got, want)
		}
	}
}

// statusOf reads one reply, and returns 0 if none comes.
func statusOf(from *bufio.Reader) int {
	reply, err := http.ReadResponse(from, nil)
	if err != nil {
		return 0
	}
	defer reply.Body.Close()
	return reply.StatusCode
}
