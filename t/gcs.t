#!/usr/bin/env perl

# Google Cloud Storage's signed URLs, from Google's SDKs for Python and Node. Neither makes HMAC
# links, so a signer in Perl does.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256 hmac_sha256_hex sha256_hex);
use Encode qw(encode_utf8);
use JSON::PP qw(encode_json);
use POSIX qw(strftime);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::S3;
use SignedUrls::Sign;

my $ACCOUNT = 'signer@example.iam.gserviceaccount.com';
my $HOST    = 'gcs.example.com';
my %SDKS    = (python => ["$TARGET/venv/bin/python", "$ROOT/t/clients/gcs.py"], node => ['node', "$ROOT/t/clients/gcs.cjs"]);

my $t   = SignedUrls::Nginx->new->serve(qw(/media/a.txt /media/b.txt /media/media/a.txt /media/show/main.m3u8 /media/show/1.ts))->certificate;
my $dir = $t->dir;
$t->key_pair($_ => 'RSA') for qw(new old wrong);
for (['new'], ['old'], ['wrong'], [stranger => 'new', 'other@example.com']) {
    my ($file, $key, $email) = @$_;
    my %account = (type => 'service_account', client_email => $email // $ACCOUNT, token_uri => 'http://127.0.0.1:1/');
    $t->write("$file.json" => encode_json({ %account, private_key => slurp("$dir/" . ($key // $file) . '.key') }));
}
$t->write(
    'new.crt' => succeed(qw(openssl req -x509 -subj /CN=test -key), "$dir/new.key"),
    "keys/acme__$ACCOUNT" => slurp("$dir/new.pem"), "keys/acme__$ACCOUNT~2" => slurp("$dir/old.pem"),
    'tenants.yaml' => '{ tenant: acme, default: { algorithm: gcs, keyDirectory: keys } }',
    'domain.yaml'  => "default: { algorithm: gcs, bucket: media, keys: [{ name: $ACCOUNT, publicKeyFile: new.pem }] }",
);
$t->write('policy.yaml' => <<"END")->start(<<'END');
default:
  algorithm: gcs
  keys: &keys
    - { name: $ACCOUNT, publicKeyFile: new.crt }
    - { name: $ACCOUNT, publicKeyFile: old.pem }
    - { name: GOOG1EXAMPLE, secret: right-secret }
  viewer: user
  session: { secret: session-secret }
  fallback: { algorithm: cloudflare, secret: right-secret }
exceptions:
  - { path: /once/, algorithm: gcs, keys: *keys, maxUses: 1, resumeWindow: 0 }
END
signed_urls_zone 1m state=%%DIR%%/state;
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    location / { dav_methods PUT; create_full_put_path on; }
    location ~ ^/(?:origin|once)/ {
        proxy_pass http://127.0.0.1:%%PORT_origin%%;
        add_header X-Status $signed_urls_status always;
        add_header X-Viewer $signed_urls_viewer;
    }
}
server { listen 127.0.0.1:%%PORT%%; server_name cdn.example.com; root %%DIR%%/html/media; signed_urls_config domain.yaml; }
server { listen 127.0.0.1:%%PORT%%; server_name acme.example.com; signed_urls_config tenants.yaml; }
END

# Returns a request for each order.
sub sign_with {
    my ($sdk, @orders) = @_;
    local %ENV = ((map { $_ => $ENV{$_} } grep { !/^(?:GOOGLE|GCE|STORAGE)_/ } keys %ENV), METADATA_SERVER_DETECTION => 'none', NODE_PATH => "$TARGET/clients/node_modules");
    @orders = map { +{ endpoint => "http://$HOST", bucket => 'media', name => 'a.txt', method => 'GET', ttl => 600, %$_, key => "$dir/" . ($_->{key} // 'new') . '.json' } } @orders;
    my @links = split /\n/, succeed({ input => join '', map { encode_json($_) . "\n" } @orders }, @{ $SDKS{$sdk} });
    return map { my ($host, $target) = $links[$_] =~ m{^http://([^/]+)(.*)}; [$target, host => $host, method => $orders[$_]{method}] } 0 .. $#orders;
}

sub hmac_link {
    my %link  = (id => 'GOOG1EXAMPLE', secret => 'right-secret', date => time, host => $HOST, @_);
    my $date  = strftime '%Y%m%dT%H%M%SZ', gmtime $link{date};
    my @scope = (substr($date, 0, 8), 'europe-west1', 'storage', 'goog4_request');
    my $query = 'X-Goog-Algorithm=GOOG4-HMAC-SHA256&X-Goog-Credential=' . escape(join '/', $link{id}, @scope) . "&X-Goog-Date=$date&X-Goog-Expires=600&X-Goog-SignedHeaders=host";
    my $key   = "GOOG4$link{secret}";
    $key = hmac_sha256($_, $key) for @scope;
    my $digest = sha256_hex("GET\n/media/a.txt\n$query\nhost:$link{host}\n\nhost\nUNSIGNED-PAYLOAD");
    return ["/media/a.txt?$query&X-Goog-Signature=" . hmac_sha256_hex(join("\n", 'GOOG4-HMAC-SHA256', $date, join('/', @scope), $digest), $key), host => $HOST];
}

my @names = ('a b.txt', 'a+b.txt', '100% real', 'a%20b', "\x{4e2d}\x{e9}\x{1f600}.txt", 'd//e.txt', '~a', 'a*b', "(it's)!", 'a=b&c;d,e:f@g$', 'a?b#c[d]"\\');
$t->serve(map { encode_utf8("/media/$_") } @names);
my $disposition = 'attachment; filename="Q&A + b.txt"';
my $hash        = sha256_hex('sent');
my %plain;

for my $sdk (sort keys %SDKS) {
    # An order without a version gets the SDK's default, which is V2.
    for my $version ('v2', 'v4') {
        my ($name, $is_v4) = ("$sdk $version", $version eq 'v4');
        my %orders = (
            (map { ("name $_" => { name => $names[$_] }) } 0 .. $#names),
            plain    => {},
            old      => { key => 'old' },
            wrong    => { key => 'wrong' },
            stranger => { key => 'stranger' },
            port     => { endpoint => "http://$HOST:8443" },
            domain   => { endpoint => 'http://cdn.example.com', domain => 1 },
            tenant   => { endpoint => 'http://acme.example.com' },
            rotated  => { endpoint => 'http://acme.example.com', key => 'old' },
            playlist => { name => 'show/main.m3u8' },
            guarded  => { name => 'show/main.m3u8', headers => { 'x-goog-meta-a' => 'b' } },
            once     => { bucket => 'once', name => "$sdk-$version" },
            named    => { bucket => 'origin', disposition => $disposition },
            upload   => { method => 'PUT', name => "new/$name", type => 'text/csv', headers => { 'x-goog-meta-owner' => 'a  b', 'x-goog-content-sha256' => $hash } },
            $is_v4 ? (
                viewer  => { bucket => 'origin', query => { user => 'a b' } },
                similar => { query => { user => 'a', user2 => 'b' } },
                public  => { method => 'PUT', bucket => 'origin', query => { 'x-goog-acl' => 'private' } },
                copy    => { method => 'PUT', bucket => 'origin', query => { 'x-goog-copy-source' => 'b' } },
                copied  => { method => 'PUT', bucket => 'origin', map { $_ => { 'x-goog-copy-source' => 'b' } } qw(query headers) },
            ) : (),
        );
        my %link;
        @link{ keys %orders } = sign_with($sdk, map { +{ %$_, $is_v4 ? (version => 'v4') : () } } values %orders);
        $plain{$version} = $link{plain};

        is $t->body(@{ $link{"name $_"} }), encode_utf8("/media/$names[$_]"), "$name: " . $link{"name $_"}[0] =~ s/\?.*//r for 0 .. $#names;
        is join(' ', @{ $t->verdict_is($link{plain}, 'valid', "$name: a link") }{qw(x-uri x-key)}), "/media/a.txt $ACCOUNT", 'all of the token is gone';
        $t->verdict_is($link{ $_->[0] }, $_->[1], "$name: $_->[0]")
            for (map { [$_, 'valid'] } qw(old old port port domain domain tenant rotated)), [wrong => 'bad_signature'], [stranger => 'unknown_key'];
        $t->verdict_is(with($link{plain}, method => $_), 'bad_signature', "$name: a link for GET is none for $_") for qw(HEAD PUT);
        $t->verdict_is(with($link{plain}, host => 'other.example.com'), $is_v4 ? 'bad_signature' : 'valid', "$name: only V4 signs the host");
        my $refused = $t->verdict_is(changed($link{plain}, sub {s/a\.txt/b.txt/}), 'bad_signature', "$name: another file");
        is $refused->{'x-uri'}, '/media/b.txt', 'whose token is not shown';
        $t->verdict_is(changed($link{plain}, $_), 'bad_signature', "$name: a changed link") for sub {s/Expires=(\d+)/'Expires=' . ($1 + 1)/e}, sub {s/$/&acl/};
        $t->verdict_is(with($link{plain}, headers => ['X-Goog-Copy-Source: /media/b.txt']), $is_v4 ? 'malformed' : 'bad_signature', "$name: an unsigned header");

        my @headers = ('Content-Type: text/csv', 'X-Goog-Meta-Owner: a   b', "x-goog-content-sha256: $hash");
        is $t->request(@{ $link{upload} }, body => 'sent', headers => \@headers)->{code}, 201, "$name: an upload with signed headers";
        for my $index (0 .. $#headers) {
            $t->verdict_is(with($link{upload}, body => 'sent', headers => [@headers[grep { $_ != $index } 0 .. $#headers]]), 'bad_signature', "not without $headers[$index]");
        }
        is_deeply [@{ $t->request(@{ $link{named} }) }{qw(body content-disposition)}], ['/origin/a.txt', $is_v4 ? $disposition : undef], "$name: only V4 names a download";

        $t->verdict_is(['/media/show/1.ts', host => $HOST, cookie => cookie_of($t->request(@{ $link{playlist} }))], 'valid', "$name: a session");
        is $t->verdict_is(with($link{guarded}, headers => ['x-goog-meta-a: b']), 'valid', "$name: a signed header")->{'set-cookie'}, undef, 'starts no session';
        $t->verdict_is($link{once}, 'valid', "$name: the only use");
        $t->verdict_is(changed($link{once}, $is_v4 ? sub {s/Signature=\K(\w+)/\U$1/} : sub {s/(?:%3D)+//}), 'used_up', 'in any encoding');

        if ($is_v4) {
            is_deeply [@{ $t->request(@{ $link{viewer} }) }{qw(body x-viewer)}], ['/origin/a.txt?user=a%20b', 'a b'], "$name: a viewer";
            $t->verdict_is($link{similar}, 'valid', "$name: one parameter's name starts with another's");
            is $t->body(@{ $link{public} }, body => 'sent'), '/origin/a.txt?x-goog-acl=private', "$name: an upload's ACL stays in the query";
            refused_for($t, with($link{copy}, body => 'sent'), malformed => 'must also send');
            $t->verdict_is(with($link{copied}, body => 'sent', headers => ['x-goog-copy-source: b']), 'valid', "$name: a copy source that is sent");
            next;
        }
        refused_for($t, changed($link{plain}, sub {s/$/&retention/}), malformed => 'selects an operation');
        my $added = changed($link{named}, sub {s{$}{&user=eve&response%2Dcontent-type=text/html&X-Goog-Acl=public-read}});
        is_deeply [@{ $t->request(@$added) }{qw(body x-viewer)}], ['/origin/a.txt?user=eve', undef], "$name: nothing unsigned is obeyed, or names a viewer";
        $t->verdict_is(changed($link{guarded}, sub {s/$/&x-goog-meta-a=b/}), 'bad_signature', "$name: a header cannot move into the query");
        $t->verdict_is(changed($link{domain}, sub {s{^}{/media}}), 'bad_signature', "$name: a link for a.txt does not open media/a.txt");
    }
}

$t->verdict_is(@$_) for (
    [hmac_link(),                                             'valid',         'an HMAC'],
    [with(hmac_link(), host => "$HOST:8443"),                 'valid',         'for the host without its port'],
    [hmac_link(host => "$HOST:80"),                           'valid',         'or with the default port'],
    [hmac_link(host => "$HOST:8443"),                         'bad_signature', 'but not for another port'],
    [hmac_link(secret => 'wrong-secret'),                     'bad_signature', 'a wrong secret'],
    [hmac_link(date => time - 700),                           'expired',       'an old link'],
    [hmac_link(date => time + 1100),                          'not_yet_valid', 'a link from the future'],
    [hmac_link(id => $ACCOUNT, secret => slurp("$dir/old.pem")), 'unknown_key', 'a public key is no secret'],
    [sign_with(python => { ttl => -600 }),                    'expired',       'an old V2 link'],
    ['/media/a.txt',                                          'missing',       'no token'],
    [cloudflare(path => '/media/a.txt'),                      'valid',         'a fallback'],
);
refused_for($t, changed($plain{ $_->[0] }, $_->[1]), malformed => $_->[2]) for (
    [v4 => sub {s/GOOG4-RSA/AWS4-HMAC/},        'X-Goog-Algorithm'],
    [v4 => sub {s/Expires=\d+/Expires=604801/}, 'X-Goog-Expires'],
    [v4 => sub {s/%2Fstorage%2F/%2Fs3%2F/},     'X-Goog-Credential'],
    [v4 => sub {s/Signature=/Signature=0x/},    'not hex'],
    [v4 => sub {s/Signature=\w+/Signature=/},   'not hex'],
    [v2 => sub {s/Signature=/Signature=!/},     'not base64'],
    [v2 => sub {s/$/&Expires=1/},               'given twice'],
);

my @sign = ($COMMAND, 'sign', '--config', "$dir/policy.yaml");
for ([RSA => '--private-key', "$dir/old.json"], [RSA => '--private-key', "$dir/new.key"], ['HMAC']) {
    my ($scheme, @flags) = @$_;
    my $link = succeed(@sign, @flags, '--viewer', 'bob', "http://$HOST/origin/a b") =~ s{^http://[^/]+|\n}{}gr;
    is_deeply [$link =~ /GOOG4-(\w+)/, $t->request($link, host => $HOST)->{'x-viewer'}], [$scheme, 'bob'], "sign, with $scheme";
}
like run(@sign, '--private-key', "$dir/wrong.json", "http://$HOST/once/a")->{err}, qr/does not belong/, 'sign refuses a wrong private key';
like run(@sign, '--key', $ACCOUNT, "http://$HOST/once/a")->{err}, qr/give --private-key/, 'and asks for one that it needs';
for my $version (sort keys %plain) {
    like succeed($COMMAND, 'detect', '--public-key', "$dir/new.pem", "http://$HOST$plain{$version}[0]"), qr/algorithm: gcs\s+keys:\s+- name: \Q$ACCOUNT\E$/m, "detect finds $version";
}

$t->write('damaged.crt' => "-----BEGIN CERTIFICATE-----\nMAMCAQE=\n-----END CERTIFICATE-----\n");
for (
    ['{ name: a, publicKeyFile: tls.crt }',                   'must be an RSA public key'],
    ['{ name: a, publicKeyFile: damaged.crt }',               'damaged certificate'],
    ['{ name: a, publicKeyFile: new.json }',                  'PEM'],
    ['{ name: a, secretFile: new.crt }',                      'has a key in PEM'],
    ['{ name: a, publicKeyFile: new.pem, secret: abc }',      'give only one of'],
    ['{ name: a/b, publicKeyFile: new.pem }',                 'may hold only'],
    [join(', ', ('{ name: a, publicKeyFile: new.pem }') x 5), 'at most 4 keys'],
    ['{ name: a, publicKeyFile: new.crt }], fallback: { algorithm: cloudfront, keys: [{ name: a, publicKeyFile: new.crt }', 'is a certificate', '}'],
) {
    my ($keys, $error, $end) = @$_;
    $t->write('bad.yaml' => "default: { algorithm: gcs, keys: [$keys] ${\ ($end // '')}}");
    like join('', @{ run($COMMAND, 'check', "$dir/bad.yaml") }{qw(out err)}), qr/^error.*\Q$error/m, "a policy's error: $error";
}

succeed(qw(openssl genrsa -out), "$dir/large.key", 3072);
$t->write('large.pem' => succeed(qw(openssl pkey -pubout -in), "$dir/large.key"));
for ([0, qw(large large)], [0, qw(large new old)], [0, qw(new old new old)], [1, qw(large large large)], [1, qw(large large new)]) {
    my ($warnings, @files) = @$_;
    $t->write('many.yaml' => 'default: { algorithm: gcs, keys: [' . join(', ', map {"{ name: a, publicKeyFile: $_.pem }"} @files) . '] }');
    my $report = join '', @{ run($COMMAND, 'check', "$dir/many.yaml") }{qw(out err)};
    is scalar(() = $report =~ /^warning.*more keys than one request may try/mg), $warnings, "the keys @files";
}

$t->stop;
done_testing;
