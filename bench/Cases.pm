package Cases;

# What the benchmarks compare: for each check, an nginx that runs it, a good request and bad ones.

use strict;
use warnings;

use Carp qw(croak);
use Digest::SHA qw(hmac_sha1 hmac_sha256);
use Exporter qw(import);
use List::Util qw(min);

use SignedUrls::Nginx;
use SignedUrls::Sign;

our @EXPORT = qw($BASE $FAR_OFF $UNCHECKED @UNCHECKED @PEERS @OURS selected nginx_for proves_itself median thousands);

my $PATH    = '/videos/2026/season-01/ep-02/seg-00042.ts';
my $SECRET  = '00112233445566778899aabbccddeeff';
my $MODULES = '/usr/lib/nginx/modules';
# A fixed time gives the same signatures, with the same escapes, in every run.
our $FAR_OFF = 2_100_000_000;
our $BASE    = 'http://cdn.example.com';

sub peer_link {
    my ($hmac) = @_;
    return sub { my ($t, $expires) = @_; ("$PATH?mac=" . unpadded($hmac->("$PATH\@$expires", $SECRET)) . "&expiry=$expires") };
}

# $check is the body of a function of r, which returns "1" for a request that passes.
sub in_njs {
    my ($name, $request, $check) = @_;
    return {
        name     => $name,
        main     => "load_module $MODULES/ngx_http_js_module.so;",
        http     => 'js_import check.js; js_set $passes check.passes;',
        location => 'if ($passes != 1) { return 403; }',
        request  => $request,
        files    => { 'check.js' => qq(import crypto from "crypto";\nfunction passes(r) {\n$check}\nexport default { passes };\n) },
    };
}

# The link that our own case of $algorithm is sent.
sub signed_by {
    my ($algorithm, $t, $expires) = @_;
    $t->write('signer.yaml' => "default: { algorithm: $algorithm, keys: [{ name: k1, secret: $SECRET }] }");
    return succeed($COMMAND, 'sign', '--config', $t->dir . '/signer.yaml', '--expires', $expires, "$BASE$PATH") =~ s/^\Q$BASE\E|\n//gr;
}

# Each peer gets its cheapest form: no decoding, and no removal of the token.
our @PEERS = (
    {   name     => 'secure_link + if, CDN77 format',
        location => qq(secure_link \$arg_secure; secure_link_md5 "\$secure_link_expires\${uri}$SECRET"; if (\$secure_link != 1) { return 403; }),
        request  => sub { cdn77_query(path => $PATH, expires => $_[1], secret => $SECRET) },
    },
    in_njs('HMAC-SHA256 in njs', peer_link(\&hmac_sha256), <<"END"),
    const expiry = r.variables.arg_expiry;
    const mac = crypto.createHmac("sha256", "$SECRET").update(r.uri + "@" + expiry).digest("base64url");
    return mac === r.variables.arg_mac && Number(expiry) >= Date.now() / 1000 ? "1" : "0";
END
    {   name     => 'HMAC-SHA1 in Lua',
        main     => "load_module $MODULES/ndk_http_module.so; load_module $MODULES/ngx_http_lua_module.so;",
        http     => 'init_by_lua_block { encode = require("ngx.base64").encode_base64url }',
        location => <<"END",
access_by_lua_block {
    local expiry = ngx.var.arg_expiry or ""
    if encode(ngx.hmac_sha1("$SECRET", ngx.var.uri .. "@" .. expiry)) ~= ngx.var.arg_mac or (tonumber(expiry) or 0) < ngx.time() then
        return ngx.exit(403)
    end
}
END
        request => peer_link(\&hmac_sha1),
    },
    in_njs('jwt HS256 in njs', sub { signed_by('jwt', @_) }, <<"END"),
    const parts = (r.variables.arg_token || "").split(".");
    const read = (part) => JSON.parse(Buffer.from(part, "base64url").toString());
    if (crypto.createHmac("sha256", "$SECRET").update(parts[0] + "." + parts[1]).digest("base64url") !== parts[2]) return "0";
    const claims = read(parts[1]);
    return read(parts[0]).alg === "HS256" && claims.exp > Date.now() / 1000 && claims.path === r.uri ? "1" : "0";
END
    in_njs('s3 in njs', sub { signed_by('s3', $_[0], min($_[1], time + 604_800)) }, <<"END"),
    const hmac = (key, text) => crypto.createHmac("sha256", key).update(text).digest();
    const scope = (r.args["X-Amz-Credential"] || "").split("/").slice(1), date = r.args["X-Amz-Date"] || "";
    const query = (r.variables.args || "").split("&").filter((pair) => !pair.startsWith("X-Amz-Signature=")).sort().join("&");
    const request = [r.method, r.uri, query, "host:" + r.headersIn.Host, "", "host", "UNSIGNED-PAYLOAD"].join("\\n");
    const text = ["AWS4-HMAC-SHA256", date, scope.join("/"), crypto.createHash("sha256").update(request).digest("hex")].join("\\n");
    const issued = Date.parse(date.replace(/(....)(..)(..T..)(..)/, "\$1-\$2-\$3:\$4:")) / 1000;
    const isRight = hmac(scope.reduce(hmac, "AWS4$SECRET"), text).toString("hex") === r.args["X-Amz-Signature"];
    return isRight && issued + Number(r.args["X-Amz-Expires"]) >= Date.now() / 1000 ? "1" : "0";
END
);

# A bare nginx, sent what secure_link is sent.
our $UNCHECKED = { name => 'unchecked', unchecked => 1, request => $PEERS[0]{request} };

# And one that is sent the longer requests of other checks.
our @UNCHECKED = ($UNCHECKED, map { { name => "unchecked, $_->[0]", unchecked => 1, request => $_->[1] } }
        ['with a cookie', \&in_edgecdnx_cookie], ["with jwt's link", $PEERS[3]{request}], ["with s3's link", $PEERS[4]{request}]);

sub in_edgecdnx_cookie {
    my ($t, $expires) = @_;
    return ($PATH, cookie => session_cookie(prefix => "$BASE/videos/2026/season-01/ep-02/", expires => $expires, secret => $SECRET));
}

sub rule {
    my ($path, $protection) = @_;
    my $keys = $protection =~ /keys:/ ? '' : ", keys: [{ name: k1, secret: $SECRET }]";
    return "  - { path: $path, algorithm: $protection$keys }\n";
}

# The request is the command's, and the rule is alone, unless the case brings its own request or rules.
# "longest" is the most seconds that its links can last.
sub ours {
    my ($name, $protection, %more) = @_;
    my $path = $more{path} // $PATH;
    my $sign = sub {
        my ($t, $expires) = @_;
        $expires = min($expires, time + $more{longest}) if $more{longest};
        my @flags = (@{ $more{flags} // [] }, $name =~ /cloudfront|RSA/ ? ('--private-key', $t->dir . '/rsa.key') : ());
        my ($url, $cookie) = split /[\t\n]/, succeed($COMMAND, 'sign', '--config', $t->dir . '/policy.yaml', '--expires', $expires, @flags, "$BASE$path");
        $url =~ s/^\Q$BASE//;
        return $more{respell} ? $more{respell}->($url) : ($url, cookie => $cookie);
    };
    my $rules  = $more{rules} // join '', map { rule($_, $protection) } @{ $more{before} // [] }, '/videos/';
    my $policy = ($more{top} // '') . "default: { algorithm: deny }\nexceptions:\n$rules";
    return { name => $name, module => 1, server => 'signed_urls_config policy.yaml;', files => { 'policy.yaml' => $policy }, request => $sign, %more };
}

sub in_cookies { return ($PATH, cookie => join '; ', map {"CloudFront-$_"} split /&/, $_[0] =~ s/.*\?//r) }

# The cookie that nginx sets for a link to the playlist beside $path.
sub in_session {
    my ($t, $expires, $path) = @_;
    my $link = cloudflare(path => $path =~ s{[^/]+$}{main.m3u8}r, expires => $expires, secret => $SECRET);
    return ($path, cookie => cookie_of($t->request($link, host => 'cdn.example.com')));
}

# $path with the grant that the playlist beside it gives it. An expired link gives none.
sub in_playlist {
    my ($t, $expires, $path) = @_;
    my $playlist = $path =~ s{[^/]+$}{main.m3u8}r;
    $t->write("html$playlist" => "#EXTM3U\n#EXTINF:4,\n$path\n");
    my $body = $t->body(cloudflare(path => $playlist, expires => $expires, secret => $SECRET), host => 'cdn.example.com');
    return $body =~ m{^(/.*)}m ? $1 : $path;
}

sub revoke_a_million {
    my ($t) = @_;
    return $t->write(revoked => join '', map { sprintf "link %024x $FAR_OFF\n", $_ } 1 .. 1_000_000);
}

# Cases that share one policy, in which each has a folder with a name as long as /videos/.
sub together {
    my ($label, @cases) = @_;
    my $rules = join '', map { rule("/video$_/", $cases[$_][1]) } 0 .. $#cases;
    return map {
        my ($name, @case) = @{ $cases[$_] };
        ours("$label: $name", @case, rules => $rules, path => $PATH =~ s{/videos/}{/video$_/}r);
    } 0 .. $#cases;
}

my @SESSION    = ('session cookie', "cloudflare, session: { secret: session-$SECRET }", request => \&in_session);
my $CLOUDFRONT = 'cloudfront, keys: [{ name: k1, publicKeyFile: rsa.pem }]';
our @OURS = (
    {   name   => 'no policy in the location', module => 1, unchecked => 1, request => sub {$PATH},
        http   => 'server { listen 127.0.0.1:%%PORT_other%%; signed_urls_config policy.yaml; }',
        files  => { 'policy.yaml' => 'default: { algorithm: deny }' },
    },
    ours('cdn77 QUERY',               'cdn77, type: QUERY'),
    ours('cdn77 QUERY, 10,000 rules', 'cdn77, type: QUERY', before => [map {"/videos/$_/"} grep { $_ != 2026 } 1 .. 10_000]),
    ours('cdn77 PATH',                'cdn77, type: PATH'),
    ours('cloudflare',                'cloudflare'),
    ours('cloudflare, a million revocations and metrics', 'cloudflare', top => "revocations: revoked\n", prepare => \&revoke_a_million,
        server => 'signed_urls_config policy.yaml; location = /metrics { signed_urls_metrics; }'),
    ours(@SESSION),
    ours('playlist grant', "cloudflare, session: { secret: session-$SECRET, carrier: playlist }", request => \&in_playlist,
        server => 'signed_urls_config policy.yaml; location = ' . $PATH =~ s{[^/]+$}{main.m3u8}r . ' { }'),
    ours('edgecdnx cookie',           'edgecdnx', request => \&in_edgecdnx_cookie),
    ours('cloudfront cookie, repeated', $CLOUDFRONT, flags => [qw(--prefix /videos/2026/season-01/ep-02/)], respell => \&in_cookies),
    ours('cloudfront link, repeated',   $CLOUDFRONT),
    (map { ours($_, $_) } qw(akamai alibaba bunny bunny-basic cloudflare-images edgecdnx fastly google-cdn jwt protectserve)),
    ours('azure',          'azure, account: example'),
    ours('s3',             's3', longest => 604_800),
    ours('cat, prefix',    'cat', flags => [qw(--prefix /videos/2026/season-01/ep-02/)]),
    ours('uri-signing',    'uri-signing'),
    ours('uri-signing, regex', 'uri-signing', flags => [qw(--prefix /videos/2026/season-01/ep-02/)]),
    ours('s3 Version 2',   's3, versions: [2]'),
    ours('gcs HMAC',       'gcs', longest => 604_800),
    ours('gcs RSA, repeated', 'gcs, keys: [{ name: k1, publicKeyFile: rsa.pem }]', longest => 604_800),
    ours('cloudflare-waf', 'cloudflare-waf, ttl: 3600'),
    ours('custom',         'custom, hash: hmac-sha256, template: $uri|$arg_e, signature: $arg_st, expires: $arg_e'),
    ours('secure-link',    'secure-link, template: $secure_link_expires$uri$secret'),
    searchbots('searchbots, 1 range', 0),
    searchbots('searchbots, 10,000 ranges', 9999),
    together('six rules', ['cdn77 QUERY', 'cdn77, type: QUERY'], ['cloudflare', 'cloudflare'], ['cdn77 PATH', 'cdn77, type: PATH'],
        ['akamai', 'akamai'], ['alibaba', 'alibaba'], \@SESSION),
);

# The cases with one of the words in their name, or all of them.
sub selected {
    my (@words) = @_;
    my @cases = (@UNCHECKED, @PEERS, @OURS);
    for my $word (@words) {
        die "no case has \"$word\" in its name\n" if !grep { index($_->{name}, $word) >= 0 } @cases;
    }
    return grep { my $name = $_->{name}; !@words || grep { index($name, $_) >= 0 } @words } @cases;
}

# The client's address passes it, so no target is a bad one.
sub searchbots {
    my ($name, $others) = @_;
    my $ranges = join "\n", '127.0.0.1', map { sprintf '10.%d.%d.0/25', $_ >> 8, $_ & 255 } 1 .. $others;
    return { name => $name, module => 1, unchecked => 1, request => sub {$PATH}, server => 'signed_urls_config policy.yaml;',
        files => { ranges => $ranges, 'policy.yaml' => 'default: { algorithm: searchbots, rangeFiles: ranges }' } };
}

# One process, so that it can be profiled or pinned. An empty case is a bare nginx.
sub nginx_for {
    my ($case, %options) = @_;
    my %part = (main => '', http => '', server => '', location => '', %$case);
    my $t    = SignedUrls::Nginx->new(plain => 1, main => "$part{main} master_process off;", $case->{module} ? () : (module => ''), %options);
    $t->key_pair(rsa => 'RSA') if ($case->{name} // '') =~ /cloudfront|RSA/;
    $case->{prepare}->($t) if $case->{prepare};
    return $t->write(%{ $case->{files} // {} })->configure(<<"END");
keepalive_requests 1000000000;
$part{http}
server { listen 127.0.0.1:%%PORT%%; $part{server} location / { $part{location} empty_gif; } }
END
}

# Dies unless the running $t passes a good request and refuses bad ones. Returns the good one.
sub proves_itself {
    my ($case, $t) = @_;
    my $path = $case->{path} // $PATH;
    my ($good, $expired) = map { [$case->{request}->($t, $_, $path), host => 'cdn.example.com'] } $FAR_OFF, time - 100;
    my @bad = $case->{unchecked} ? () : ($expired, [$good->[0] =~ s/ep-02/ep-03/r, @$good[1 .. $#$good]], [$path]);
    croak "$case->{name} refuses a good request" if $t->request(@$good)->{code} != 200;
    croak "$case->{name} passes a bad request" if grep { $t->request(@$_)->{code} != 403 } @bad;
    return @$good;
}

sub median {
    my (@values) = @_;
    return (sort { $a <=> $b } @values)[$#values / 2];
}

sub thousands { return scalar reverse reverse(sprintf '%.0f', $_[0]) =~ s/(\d{3})(?=\d)/$1,/gr }

1;
