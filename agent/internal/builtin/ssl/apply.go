package ssl

import (
	"context"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

func (c *Certificates) apply(ctx context.Context, job command.Job) (command.Result, error) {
	args, err := commandspec.ParseSSLApply(job.Args())
	if err != nil {
		return command.Result{}, err
	}
	job.Step("inspect", "checking the chain, the key and the dates")
	// This name cannot collide with an issued certificate's, which ends in hex digits.
	name := vhost.Stem(args.Domain) + "-own"
	source := issued{Chain: args.Certificate, Key: args.PrivateKey}
	if args.Artifact != "" {
		name = args.Artifact
		source, err = c.lookup(name)
		if err != nil {
			return command.Result{}, err
		}
	}
	roots, err := c.roots()
	if err != nil {
		return command.Result{}, err
	}
	check := checkKeyPair
	if args.AllowIncompleteChain {
		check = checkKeyPairWithAnyChain
	}
	p, err := check(source.Chain, source.Key, roots, c.now())
	if err != nil && args.Artifact != "" {
		err = fault.Field("artifact", "%s cannot be used (%s); run SSL_ISSUE again", name, err.Error())
	}
	if err != nil {
		return command.Result{}, err
	}
	result, err := c.sites.Secure(ctx, job, args, p.describe(name), []byte(encodeChain(p.chain)+p.key))
	if err != nil {
		return result, err
	}
	if p.incomplete {
		result.Summary += "; the chain is incomplete, so only a client that trusts its issuer accepts it"
	} else if !p.trusted {
		result.Summary += "; this host does not know the chain's root"
	}
	if args.Artifact != "" && !source.Applied && !args.DryRun {
		err = c.store.amend(name, func(cert *issued) { cert.Applied = true })
	}
	return result, err
}

func (c *Certificates) lookup(name string) (issued, error) {
	cert, found, err := c.store.current(name)
	if err == nil && !found {
		var names []string
		for _, other := range c.store.list() {
			names = append(names, other.Name)
		}
		err = fault.New(fault.NotFound, "SSL_ISSUE has made no certificate %s on this server%s", name, fault.Suggest(name, names))
	}
	return cert, err
}
