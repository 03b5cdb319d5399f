package enrollment_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"os"
	"time"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/gateway"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func Example() {
	ctx := context.Background()
	address, tokenText, stop := startGateway(ctx)
	defer stop()

	// A real agent saves this key before it enrols, and keeps it for life.
	_, identityKey, err := ed25519.GenerateKey(nil)
	check(err)
	token, err := enrollment.ParseToken(tokenText)
	check(err)

	c := enrollment.Client{Address: address, IdentityKey: identityKey}
	first, err := c.Enroll(ctx, enrollment.Request{Token: token, Name: "web-1"})
	check(err)
	fmt.Println("renewal is due later:", first.RenewAt.After(time.Now()))

	// A real agent saves the credentials, connects with first.TLS(), and renews at first.RenewAt.
	second, err := c.Renew(ctx, first)
	check(err)
	fmt.Println("same agent:", second.Agent.AgentID == first.Agent.AgentID)
	fmt.Println("same TLS key:", second.Key.Equal(first.Key))

	_, err = c.Enroll(ctx, enrollment.Request{Token: token, Name: "web-1"})
	_, retryable := enrollment.Retryable(err)
	fmt.Println("the token is spent:", err != nil && !retryable)
	// Output:
	// renewal is due later: true
	// same agent: true
	// same TLS key: false
	// the token is spent: true
}

// startGateway runs a gateway in this process, and makes a token as `yakgate token create` does.
func startGateway(ctx context.Context) (address, token string, stop func()) {
	dir, err := os.MkdirTemp("", "yakgate")
	check(err)
	config := gateway.DefaultConfig()
	config.DataDir = dir
	config.AgentListen = "127.0.0.1:0"
	config.APIListen = "127.0.0.1:0"
	config.OpsListen = "127.0.0.1:0"
	ctx, cancel := context.WithCancel(ctx)
	g, err := gateway.New(ctx, config)
	check(err)
	stopped := make(chan error)
	go func() { stopped <- g.Run(ctx) }()

	profile, err := client.LoadProfile(g.ProfilePath())
	check(err)
	api, err := client.New(profile)
	check(err)
	defer api.Close()
	created, err := api.Tokens.CreateToken(ctx, &apiv1.CreateTokenRequest{})
	check(err)
	return g.AgentAddr(), created.GetSecret(), func() {
		cancel()
		check(<-stopped)
		check(os.RemoveAll(dir))
	}
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
