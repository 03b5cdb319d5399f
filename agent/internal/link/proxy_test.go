package link

import (
	"strings"
	"testing"
)

func TestTheProxyAppliesUnlessTheGatewayIsLocalOrListed(t *testing.T) {
	env := map[string]string{"https_proxy": " proxy.test\r\n", "NO_PROXY": ".inside.test, 10.0.0.0/8"}
	rule := ProxyFrom(func(name string) string { return env[name] })
	for address, proxied := range map[string]bool{
		"gateway.test:7443": true, "192.0.2.1:7443": true,
		"gateway.inside.test:7443": false, "10.1.2.3:7443": false, "localhost:7443": false, "127.0.0.2:7443": false, "[::1]:7443": false,
	} {
		if proxy, err := rule(address); err != nil || (proxy != nil) != proxied || proxied && proxy.Host != "proxy.test:80" {
			t.Errorf("%s: got %v, %v", address, proxy, err)
		}
	}
}

func FuzzAProxySettingIsUsedOrRefusedAndNeverQuoted(f *testing.F) {
	for _, seed := range []string{"host:3128", "%zz@host", "#x@host", "@[::1]", "socks5://host"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, rest string) {
		proxy, err := ProxyFrom(func(name string) string { return map[string]string{"HTTPS_PROXY": "me:hunter22" + rest}[name] })("gateway.test:7443")
		if (proxy == nil) == (err == nil) || err != nil && strings.Contains(err.Error(), "hunter22") {
			t.Fatalf("got %v, %v", proxy, err)
		}
	})
}
