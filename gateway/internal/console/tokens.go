package console

import (
	"net"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/gateway/internal/console/argsform"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/shellword"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type tokensView struct {
	basePage
	*apiv1.ListTokensResponse
	// These are set only on the page that follows the creation of a token. NoInstall says why Install is nil.
	Secret, Gateway, NoInstall string
	Install                    *apiv1.Install
}

func (v *request) listTokens() (*tokensView, error) {
	list, err := v.tokens.ListTokens(v.ctx, &apiv1.ListTokensRequest{PageSize: paging.DefaultPageSize, PageToken: v.text("page")})
	slices.SortFunc(list.GetTokens(), func(a, b *apiv1.Token) int {
		return b.GetCreatedAt().AsTime().Compare(a.GetCreatedAt().AsTime())
	})
	return &tokensView{basePage: v.livePage("tokens", "Tokens", steady), ListTokensResponse: list}, err
}

func tokensPage(v *request) (view, error) { return v.listTokens() }

func createToken(v *request) (view, error) {
	page, err := v.listTokens() // List first, so that a failure to list cannot lose the new secret.
	if err != nil {
		return nil, err
	}
	req := &apiv1.CreateTokenRequest{
		IdempotencyKey: v.idempotencyKey(), ServerId: v.text("server_id"), Install: true,
		InstallOptions: &apiv1.InstallOptions{
			Gateway: v.text("gateway"), Name: v.text("name"), Allow: strings.Fields(strings.ReplaceAll(v.text("allow"), ",", " ")),
		},
	}
	req.Labels, err = argsform.ParsePairs("labels", v.text("labels"))
	if err != nil {
		return withError(page, err)
	}
	uses, err := v.number("uses")
	if err != nil {
		return withError(page, err)
	}
	hours, err := v.number("hours")
	if err != nil {
		return withError(page, err)
	}
	req.Uses = uint32(uses)
	if hours > 0 {
		req.Ttl = &durationpb.Duration{Seconds: int64(hours) * int64(time.Hour/time.Second)}
	}
	ctx := v.ctx
	if host := (&url.URL{Host: v.r.Host}).Hostname(); plainHost.MatchString(host) {
		ctx = metadata.AppendToOutgoingContext(ctx, "x-forwarded-host", net.JoinHostPort(host, "0"))
	}
	made, err := v.tokens.CreateToken(ctx, req)
	if err != nil && fault.FromStatus(err).Code == fault.CapabilityMissing {
		// The gateway has no binary to serve. A token is still of use to a server that has the agent.
		page.NoInstall = fault.FromStatus(err).Message
		req.Install = false
		req.InstallOptions = nil
		if req.IdempotencyKey != "" {
			req.IdempotencyKey += "-plain" // A repeat of the form makes both requests again, and they differ.
		}
		made, err = v.tokens.CreateToken(ctx, req)
	}
	if err == nil {
		page.Secret = made.GetSecret()
		page.Install = made.GetInstall()
		page.Gateway = v.gatewayForAgents()
		if page.Install != nil {
			page.Gateway = shellword.Quote(page.Install.GetGateway())
		}
		// A form that was sent again gets the token that is in the list already.
		page.Tokens = slices.DeleteFunc(page.Tokens, func(t *apiv1.Token) bool { return t.GetId() == made.GetToken().GetId() })
		page.Tokens = slices.Insert(page.Tokens, 0, made.GetToken())
	}
	return withError(page, err)
}

var plainHost = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._:-]*$|^::1$`)

// gatewayForAgents returns the address of the agents' listener, in a form that is safe in a shell
// command. If the listener is bound to every address, it uses the host that the user's browser used.
func (v *request) gatewayForAgents() string {
	host, port, _ := net.SplitHostPort(v.config.AgentAddr)
	if net.ParseIP(host).IsUnspecified() {
		host = (&url.URL{Host: v.r.Host}).Hostname()
		if !plainHost.MatchString(host) {
			host = "GATEWAY"
		}
	}
	return shellword.Quote(net.JoinHostPort(host, port))
}

func revokeToken(v *request) (view, error) {
	_, err := v.tokens.RevokeToken(v.ctx, &apiv1.RevokeTokenRequest{Id: v.r.PathValue("id")})
	return v.goTo(err, "tokens", "")
}
