package signing_test

import (
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"log"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/jobs"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// A backend signs an order with its own key. Anyone who has the public key can verify the order.
func ExampleSignOrder() {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		log.Fatal(err)
	}
	const tenant, server = "47c9b963-8683-854f-8d35-4c4beeecfbca", "363aa6b6-5627-4abd-a872-159b8d9ab7ad"
	signed, err := signing.SignOrder(private, &agentv1.Order{
		TenantId:       tenant,
		ServerId:       server,
		JobId:          jobs.ID(tenant, server, "deploy-7"),
		IdempotencyKey: "deploy-7",
		Type:           "SERVICE_RELOAD",
		ArgsJson:       `{"service":"nginx"}`,
		TimeoutSec:     60,
		IssuedAt:       timestamppb.Now(),
		ExpiresAt:      timestamppb.New(time.Now().Add(time.Hour)),
	})
	if err != nil {
		log.Fatal(err)
	}

	order, err := signing.OpenOrder(signed, public)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(order.GetType(), order.GetArgsJson())

	signed.Order[10] ^= 1 // change one bit
	_, err = signing.OpenOrder(signed, public)
	fmt.Println(err)
	// Output:
	// SERVICE_RELOAD {"service":"nginx"}
	// the order was changed, or no trusted key signed it
}

// A release pipeline signs a package. Pass the signature to `yakgate package add --signature`, and the public key
// to `yak-agent run --release-key`.
func ExampleSignPackage() {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		log.Fatal(err)
	}
	sum := sha256.Sum256([]byte("the content of the package"))
	signature, err := signing.SignPackage(private, sum[:])
	if err != nil {
		log.Fatal(err)
	}

	other := sha256.Sum256([]byte("other content"))
	fmt.Println(signing.VerifyPackage(sum[:], signature, public))
	fmt.Println(signing.VerifyPackage(other[:], signature, public))
	// Output:
	// true
	// false
}
