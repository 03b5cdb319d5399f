package malformed

import (
	"net/http"
	"regexp"
	"testing"
)

const replicanteRoot = "/replicante/web-1/api/unstable/"

// FuzzReplicante calls every route of Replicante's protocol.
func FuzzReplicante(f *testing.F) {
	const id = "8c5d7c0e-3f0a-4b57-9d3a-0e6f4f1f2a11"
	for _, server := range []string{"web-1", "web-1/db", "gone", "collector@host", "%ff"} {
		for _, path := range []string{
			"info/agent", "info/datastore", "shards", "actions", "actions/available", "actions/queue", "actions/finished",
			"actions/info/" + id,
		} {
			f.Add(false, server, path, "", "", []byte{})
		}
		for _, kind := range []string{
			"db/compact", "agent.replicante.io/test.ping", "replicante.io/service.restart", "external.agent.replicante.io/tidy",
		} {
			f.Add(true, server, "actions/schedule/"+kind, "", `{"args": {"service": "$text"}}`, []byte{1})
		}
	}
	for _, body := range []string{
		`{"action_id": "` + id + `", "created_ts": "2030-01-31T12:00:00Z", "requester": "CORE_API", "args": null}`,
		`{"action_id": "$text"}`, `{"created_ts": "$text"}`, `{"args": $text}`, `$text`,
	} {
		f.Add(true, "web-1", "actions/schedule/db/compact", "", body, []byte{2})
	}
	for _, header := range []string{
		"Authorization: Basic !", "Yakgate-Tenant: \xff", "X-B3-Traceid: 0123456789abcdef\nX-B3-Spanid: \xff",
		"X-Note: $text", "Origin: https://host.invalid",
	} {
		f.Add(true, "web-1", "actions/schedule/external.agent.replicante.io/tidy", header, "{}", []byte{3})
	}

	// The one exception: Replicante's protocol answers a well-formed read with 500 and the variant Connection if
	// the agent is offline or does not answer. docs/adapters/replicante.md says so.
	unreachable := regexp.MustCompile(`(is not connected|has not answered).*"variant":"Connection"`)
	placeholder := regexp.MustCompile(`\$text`)
	next := renewedSites(f)
	f.Fuzz(func(t *testing.T, post bool, server, path, headers, body string, edits []byte) {
		s := next()
		e := s.editor(edits)
		fill := func(text string) string {
			return placeholder.ReplaceAllStringFunc(text, func(string) string { return e.text() })
		}
		r := request{
			method: http.MethodGet, origin: "https://" + s.APIAddr(),
			target:  fill("/replicante/" + server + "/api/unstable/" + path),
			headers: "Authorization: Bearer " + s.key + "\n" + fill(headers), body: []byte(fill(body)),
		}
		if post {
			r.method = http.MethodPost
		}
		a, err := s.send(t.Context(), r)
		if err != nil || a.status >= http.StatusInternalServerError && !unreachable.Match(a.body) {
			t.Errorf("%v\nwas answered with %v (%v)", r, a, err)
		}
		s.log.check(t)
	})
}
