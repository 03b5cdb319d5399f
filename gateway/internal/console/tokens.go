package console

import (
	"net"
	"net/url"
	"regexp"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/gateway/internal/console/argsform"
	"github.com/yakgate/yakgate/internal/base/paging"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type tokensView struct {
	frame
	*apiv1.ListTokensResponse
	// Secret and Gateway are set once, after a token has been made.
	Secret, Gateway string
}

func (v *visit) listTokens() (*tokensView, error) {
	list, err := v.tokens.ListTokens(v.ctx, &apiv1.ListTokensRequest{PageSize: paging.DefaultPageSize, PageToken: v.text("page")})
	slices.SortFunc(list.GetTokens(), func(a, b *apiv1.Token) int { return b.GetCreatedAt().AsTime().Compare(a.GetCreatedAt().AsTime()) })
	return &tokensView{frame: v.liveFrame("tokens", "Tokens", steady), ListTokensResponse: list}, err
}

func tokensPage(v *visit) (view, error) { return v.listTokens() }

func createToken(v *visit) (view, error) {
	page, err := v.listTokens() // first, so that a failure cannot lose the secret
	if err != nil {
		return nil, err
	}
	req := new(apiv1.CreateTokenRequest)
	if req.Labels, err = argsform.ParsePairs("labels", v.text("labels")); err != nil {
		return orRefused(page, err)
	}
	uses, err := v.number("uses")
	if err != nil {
		return orRefused(page, err)
	}
	hours, err := v.number("hours")
	if err != nil {
		return orRefused(page, err)
	}
	if req.Uses = uint32(uses); hours > 0 {
		req.Ttl = &durationpb.Duration{Seconds: int64(hours) * int64(time.Hour/time.Second)}
	}
	made, err := v.tokens.CreateToken(v.ctx, req)
	if err == nil {
		page.Secret, page.Gateway, page.Tokens = made.GetSecret(), v.gatewayForAgents(), slices.Insert(page.Tokens, 0, made.GetToken())
	}
	return orRefused(page, err)
}

var plainHost = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._:-]*$|^::1$`)

// gatewayForAgents is the agents' listener, under the name by which the user came
// if it is bound to every address. It goes into a shell command.
func (v *visit) gatewayForAgents() string {
	host, port, _ := net.SplitHostPort(v.config.AgentAddr)
	if net.ParseIP(host).IsUnspecified() {
		if host = (&url.URL{Host: v.r.Host}).Hostname(); !plainHost.MatchString(host) {
			host = "GATEWAY"
		}
	}
	address := net.JoinHostPort(host, port)
	if address[0] == '[' {
		return "'" + address + "'"
	}
	return address
}

func revokeToken(v *visit) (view, error) {
	_, err := v.tokens.RevokeToken(v.ctx, &apiv1.RevokeTokenRequest{Id: v.r.PathValue("id")})
	return v.goTo(err, "tokens", "")
}
