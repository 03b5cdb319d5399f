package e2e

import (
	"bytes"
	"encoding/hex"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// keyedCall makes one kind of thing, always with the same idempotency key. name varies the request.
type keyedCall struct {
	method string
	call   func(g *harness.Gateway, name string) (proto.Message, error)
}

func keyedCalls(receiver, content string) []keyedCall {
	const key = "one-key"
	return []keyedCall{
		{"CreateToken", func(g *harness.Gateway, name string) (proto.Message, error) {
			labels := map[string]string{"name": name, "a": "1", "b": "2"}
			return g.Client.Tokens.CreateToken(g.Context(), &apiv1.CreateTokenRequest{Labels: labels, IdempotencyKey: key})
		}},
		{"CreateKey", func(g *harness.Gateway, name string) (proto.Message, error) {
			return g.Client.Access.CreateKey(g.Context(),
				&apiv1.CreateKeyRequest{Name: name, Role: apiv1.Role_ROLE_VIEWER, IdempotencyKey: key})
		}},
		{"CreateTenant", func(g *harness.Gateway, name string) (proto.Message, error) {
			return g.Client.Access.CreateTenant(g.Context(), &apiv1.CreateTenantRequest{Name: name, IdempotencyKey: key})
		}},
		{"CreateWebhook", func(g *harness.Gateway, name string) (proto.Message, error) {
			return g.Client.Webhooks.CreateWebhook(g.Context(),
				&apiv1.CreateWebhookRequest{Url: receiver + "/" + name, IdempotencyKey: key})
		}},
		{"ApplyConfig", func(g *harness.Gateway, name string) (proto.Message, error) {
			return g.Client.Rollouts.ApplyConfig(g.Context(),
				&apiv1.ApplyConfigRequest{Name: name, Kind: "opamp", Content: "a: 1", All: true, IdempotencyKey: key})
		}},
		{"DeleteConfig", func(g *harness.Gateway, name string) (proto.Message, error) {
			return g.Client.Rollouts.DeleteConfig(g.Context(), &apiv1.DeleteConfigRequest{Name: name, IdempotencyKey: key})
		}},
		{"AddPackage", func(g *harness.Gateway, name string) (proto.Message, error) {
			return g.Client.Rollouts.AddPackage(g.Context(),
				&apiv1.AddPackageRequest{Name: name, Kind: "addon", Version: "1", Sha256: content, IdempotencyKey: key})
		}},
		{"AssignPackage", func(g *harness.Gateway, name string) (proto.Message, error) {
			return g.Client.Rollouts.AssignPackage(g.Context(),
				&apiv1.AssignPackageRequest{Name: name, All: true, IdempotencyKey: key})
		}},
		{"DeletePackage", func(g *harness.Gateway, name string) (proto.Message, error) {
			return g.Client.Rollouts.DeletePackage(g.Context(), &apiv1.DeletePackageRequest{Name: name, IdempotencyKey: key})
		}},
	}
}

func TestEveryCreateWithAKeyActsOnceAcrossGatewaysAndRestarts(t *testing.T) {
	t.Parallel()
	receiver := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	t.Cleanup(receiver.Close)
	g := harness.Start(t, harness.Store(testbed.Redis(t).URL), harness.Flags("--webhook-allow", "127.0.0.1"))
	gateways := []*harness.Gateway{g, g.Peer().As(expect.Must(client.LoadProfile(g.Profile)).APIKey)}
	sum := expect.Must(g.Client.Upload(g.Context(), strings.NewReader("content"), 7))
	calls := keyedCalls(receiver.URL, hex.EncodeToString(sum))

	first := map[string]proto.Message{}
	for _, c := range calls {
		replies, errs := make([]proto.Message, 6), make([]error, 6)
		var together sync.WaitGroup
		for i := range replies {
			together.Go(func() { replies[i], errs[i] = c.call(gateways[i%2], "first") })
		}
		together.Wait()
		for i, reply := range replies {
			if errs[i] != nil || !proto.Equal(reply, replies[0]) {
				t.Fatalf("%s answered %v, and also %v, %v", c.method, replies[0], reply, errs[i])
			}
		}
		first[c.method] = replies[0]
		expect.Fault(t, expect.Err(c.call(g, "second")), fault.Conflict, "another request")
		testbed.Eventually(t, "no roll-out is open", func() bool {
			rollouts := expect.Must(g.Client.Rollouts.ListRollouts(g.Context(), &apiv1.ListRolloutsRequest{})).GetRollouts()
			return !slices.ContainsFunc(rollouts, func(r *apiv1.Rollout) bool { return r.GetFinishedAt() == nil })
		})
	}

	g.Kill()
	g.Start()
	for _, c := range calls {
		if reply, err := c.call(g, "first"); err != nil || !proto.Equal(reply, first[c.method]) {
			t.Errorf("%s answered %v, and after a restart %v, %v", c.method, first[c.method], reply, err)
		}
	}
	for _, eventType := range []string{"TOKEN_CREATED", "WEBHOOK_CREATED"} {
		if events := g.Events(&apiv1.EventFilter{Types: []string{eventType}}); len(events) != 1 {
			t.Errorf("the events are %v", events)
		}
	}
}

func TestARepeatedRollBackWithAKeyDoesNotBringTheBadVersionBack(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	ctx, c := g.Context(), g.Client.Rollouts
	finish := func(r *apiv1.Rollout, err error) *apiv1.Rollout {
		get := &apiv1.GetRolloutRequest{Id: expect.Must(r, err).GetId()}
		testbed.Eventually(t, "the roll-out has ended", func() bool { return expect.Must(c.GetRollout(ctx, get)).GetFinishedAt() != nil })
		return r
	}
	for _, content := range []string{"good: 1", "bad: 1"} {
		finish(c.ApplyConfig(ctx, &apiv1.ApplyConfigRequest{Name: "main", Kind: "opamp", Content: content, All: true}))
	}
	back := &apiv1.RollBackConfigRequest{Name: "main", IdempotencyKey: "k"}
	first := finish(c.RollBackConfig(ctx, back))
	if again := finish(c.RollBackConfig(ctx, back)); !proto.Equal(again, first) {
		t.Errorf("got %v, and then %v", first, again)
	}
	if rollouts := expect.Must(c.ListRollouts(ctx, &apiv1.ListRolloutsRequest{})).GetRollouts(); len(rollouts) != 3 {
		t.Errorf("the roll-outs are %v", rollouts)
	}
	back.Version = "2"
	expect.Fault(t, expect.Err(c.RollBackConfig(ctx, back)), fault.Conflict, "another request")
}

func TestAStoredAnswerIsOnlyForTheAPIKeyAndTheTenantThatAskedForIt(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	create := func(g *harness.Gateway, args ...string) string {
		result := g.CLI(append([]string{"token", "create", "--key", "k"}, args...)...)
		if result.Code != 0 {
			t.Fatal(result)
		}
		return strings.TrimSpace(result.Stdout)
	}
	secret := create(g)
	if again := create(g); again != secret {
		t.Error("the same key gave another token")
	}
	for _, name := range []string{"idempotency-key", "idempotency-key-bin"} {
		ctx := metadata.AppendToOutgoingContext(g.Context(), name, "k")
		req := &apiv1.CreateTokenRequest{Uses: 1, Protocol: "native", Ttl: durationpb.New(time.Hour)}
		if expect.Must(g.Client.Tokens.CreateToken(ctx, req)).GetSecret() != secret {
			t.Errorf("the same key in the metadata %s gave another token", name)
		}
	}

	expect.Must(g.Client.Access.CreateTenant(g.Context(), &apiv1.CreateTenantRequest{Name: "other"}))
	admin := expect.Must(g.Client.Access.CreateKey(g.Context(), &apiv1.CreateKeyRequest{Name: "admin2", Role: apiv1.Role_ROLE_ADMIN}))
	otherKey := expect.Must(g.As(admin.GetSecret()).Client.Tokens.CreateToken(g.Context(), &apiv1.CreateTokenRequest{IdempotencyKey: "k"}))
	if otherKey.GetSecret() == secret || create(g, "--tenant", "other") == secret {
		t.Error("another API key or tenant got the first token")
	}

	g.Kill()
	expect.OK(filepath.WalkDir(g.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(path)
		if bytes.Contains(data, []byte(secret)) || bytes.Contains(data, []byte(admin.GetSecret())) {
			t.Errorf("%s holds a secret", path)
		}
		return err
	}))
}

func TestATokenAndAKeyAreRevokedByAPrefixOfTheirIDs(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	token := expect.Must(g.Client.Tokens.CreateToken(g.Context(), &apiv1.CreateTokenRequest{})).GetToken().GetId()
	if result := g.CLI("token", "revoke", token[:8]); !strings.Contains(result.Stdout, token+" is revoked") {
		t.Error(result)
	}
	admin := expect.Must(g.Client.Access.CreateKey(g.Context(), &apiv1.CreateKeyRequest{Name: "admin2", Role: apiv1.Role_ROLE_ADMIN}))
	owner := expect.Must(g.Client.Access.WhoAmI(g.Context(), &apiv1.WhoAmIRequest{})).GetKey().GetId()
	_, err := g.As(admin.GetSecret()).Client.Access.RevokeKey(g.Context(), &apiv1.RevokeKeyRequest{Id: owner[:8]})
	expect.Fault(t, err, fault.NotFound, "no API key")
	for _, descendants := range []bool{false, true} {
		req := &apiv1.RevokeKeyRequest{Id: strings.ToUpper(admin.GetKey().GetId()[:10]), Descendants: descendants}
		key := expect.Must(g.Client.Access.RevokeKey(g.Context(), req))
		if key.GetId() != admin.GetKey().GetId() || key.GetState() != apiv1.KeyState_KEY_STATE_REVOKED {
			t.Errorf("the key is %v", key)
		}
	}
}
