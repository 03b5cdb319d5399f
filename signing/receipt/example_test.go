package receipt_test

import (
	"fmt"
	"log"
	"os"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/receipt"
)

// Verify a job's receipt against the pin that `yakgate audit status` shows.
func ExampleVerify() {
	pin, err := signing.ParsePin("070d654d5094985ea85e5a219e6552860bfd28646e4c1ce6e9cad7c6af3315e2")
	if err != nil {
		log.Fatal(err)
	}
	file, err := os.Open("testdata/receipt.json")
	if err != nil {
		log.Fatal(err)
	}
	defer file.Close()

	report, err := receipt.Verify(file, pin)
	if err != nil || !report.GetOk() {
		fmt.Println("not verified:", err, report.GetFindings())
		return
	}
	job := report.GetJob()
	fmt.Println(job.GetType(), "was ordered by", job.GetOrderedBy())
	fmt.Println(job.GetState(), "with exit code", job.GetAnswer().GetExitCode())
	// Output:
	// NOTE was ordered by key:admin/3b3d1505638dc1db
	// JOB_STATE_SUCCEEDED with exit code 0
}

// Verify an export against the gateway's root certificate, and count the jobs in it.
func ExampleVerifyEvents() {
	root, err := os.ReadFile("testdata/ca.pem")
	if err != nil {
		log.Fatal(err)
	}
	pin, err := signing.PinOfPEM(root)
	if err != nil {
		log.Fatal(err)
	}
	file, err := os.Open("testdata/export.jsonl")
	if err != nil {
		log.Fatal(err)
	}
	defer file.Close()

	enqueued := 0
	report, err := receipt.VerifyEvents(file, pin, func(e *apiv1.Event, abandoned bool) error {
		if e.GetType() == "JOB_ENQUEUED" && !abandoned {
			enqueued++
		}
		return nil
	})
	if err != nil || !report.GetOk() {
		fmt.Println("not verified:", err, report.GetFindings())
		return
	}
	fmt.Println(report.GetEvents(), "events,", enqueued, "jobs")
	// Output: 62 events, 5 jobs
}
