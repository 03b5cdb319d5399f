package ssl

import (
	"context"
	"path/filepath"
	"slices"
	"time"

	"github.com/go-acme/lego/v5/acme"
	"github.com/go-acme/lego/v5/acme/api"

	"github.com/yakgate/yakgate/agent/internal/undo"
)

// openOrder is an order that a job has placed, with the key for its certificate. It outlasts a crash of the agent and
// an outage of the CA. A second order would count against the CA's limits, and leave a valid certificate that nobody
// knows of.
type openOrder struct {
	Format int       `json:"format"`
	Job    string    `json:"job"`
	URL    string    `json:"url"`
	Key    string    `json:"key"`
	Placed time.Time `json:"placed"`
	// Replaces is the SHA256 of the certificate that was stored at that time, if any.
	Replaces string `json:"replaces,omitempty"`
	// Domains can differ between two orders for one certificate, because a renewal leaves out names that no site has.
	Domains []string `json:"domains,omitempty"`
}

func (c *Certificates) orderPath(name string) string {
	return filepath.Join(c.dir, "orders", name+".json")
}

// isSigned reports whether the CA has signed the order's certificate, or is signing it.
func isSigned(order acme.ExtendedOrder) bool {
	return order.Status == acme.StatusProcessing || order.Status == acme.StatusValid
}

// open returns the job's order and its key. It places an order, unless it can continue an earlier one.
func (p *acmeOrder) open(ctx context.Context) (order acme.ExtendedOrder, key string, err error) {
	order, key, err = p.earlierOrder(ctx)
	if key != "" || err != nil {
		return order, key, err
	}
	_, key, err = newKey()
	if err != nil {
		return order, "", err
	}
	order, err = p.place(ctx)
	if err != nil {
		return order, "", err
	}
	return order, key, undo.WriteJSON(p.orderPath(p.want.Name), openOrder{
		Format: format, Job: p.job.ID(), URL: order.Location, Key: key, Placed: p.now(), Replaces: p.want.SHA256, Domains: p.want.Domains,
	})
}

// earlierOrder returns an order to continue, or no key if there is none. A resumed job continues its own order. A job
// also takes over another job's recent order that the CA has signed, except with force: that key may have leaked too.
func (p *acmeOrder) earlierOrder(ctx context.Context) (order acme.ExtendedOrder, key string, err error) {
	var earlier openOrder
	if found, _ := undo.ReadJSON(p.orderPath(p.want.Name), format, &earlier); !found {
		return order, "", nil // A new order replaces a damaged record.
	}
	if len(earlier.Domains) > 0 && !slices.Equal(earlier.Domains, p.want.Domains) {
		return order, "", nil
	}
	own := p.job.Resumed() && earlier.Job == p.job.ID()
	current := earlier.Replaces == p.want.SHA256 && p.now().Sub(earlier.Placed) < ACMEOpenOrder
	if !own && (p.args.Force || !current) {
		return order, "", nil
	}
	order, err = p.ca.Orders.Get(ctx, earlier.URL)
	if err != nil && p.transport.overloaded() {
		return order, "", err
	}
	usable := err == nil && (isSigned(order) || (own && order.Status != acme.StatusInvalid))
	if !usable {
		return order, "", nil
	}
	order.Location = earlier.URL
	return order, earlier.Key, nil
}

// place places an order that names the certificate which it replaces. A CA may exempt such an order from its limits.
func (p *acmeOrder) place(ctx context.Context) (acme.ExtendedOrder, error) {
	if id, err := p.want.certID(); err == nil && p.ca.GetDirectory().RenewalInfo != "" {
		order, err := p.ca.Orders.New(ctx, p.want.Domains, &api.OrderOptions{ReplacesCertID: id})
		// CAs differ in how they refuse a certificate that another account ordered, or that they have forgotten.
		if kind := problemType(err); kind == "" || kind == acme.RateLimitedErrorType {
			return order, err
		}
	}
	return p.ca.Orders.New(ctx, p.want.Domains, nil)
}
