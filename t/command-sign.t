#!/usr/bin/env perl

# signed-urls sign.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use IPC::Open2 qw(open2);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->key_pair(rsa => 'RSA')->key_pair(curve => 'EC')->key_pair(stray => 'EC');
my @protections = split /\n/, slurp("$ROOT/crates/signed-urls/tests/common/protections.txt");
$t->write('policy.yaml' => join "\n", <<'END', map { "  - { path: /$_/, algorithm: $protections[$_], keys: " . ($protections[$_] eq 'cloudfront' ? '*public }' : "[{ name: k1, secret: aabbccdd$_$_ }] }") } 0 .. $#protections);
default: { algorithm: allow }
exceptions:
  - { path: /plain/, algorithm: cloudflare, keys: [{ name: new, secret: right-secret }, { name: old, secret: old-secret }] }
  - { path: /front/, algorithm: cloudfront, keys: &public [{ name: R, publicKeyFile: rsa.pem }, { name: C, publicKeyFile: curve.pem }] }
  - { path: /edge/, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }] }
  - { path: /upload/, algorithm: cloudflare, secret: right-secret, methods: [PUT] }
  - { path: /s3/, algorithm: s3, keys: [{ name: k1, secret: right-secret }], methods: [GET, PUT] }
  - { path: /own/, algorithm: secure-link, template: $request_method|$uri|$secure_link_expires|$http_x_a|$document_uri|$secret, secret: right-secret }
  - { path: /bound/, algorithm: bunny-basic, secret: right-secret, bindClientIp: true }
END
$t->start('server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; } }');
my $base = $t->base;
my @sign = ($COMMAND, 'sign', '--config', $t->dir . '/policy.yaml');

sub answer_to {
    my ($url, $cookie) = split /[\t\n]/, succeed(@sign, @_);
    return $t->request($url =~ s/^\Q$base//r, cookie => $cookie);
}

my $end = time - time % 60 + 600;
for my $index (0 .. $#protections) {
    my @flags = ('--private-key', $t->dir . '/rsa.key', $protections[$index] =~ /bindClientIp/ ? qw(--client-ip 127.0.0.1) : ());
    my $response = answer_to(@flags, '--expires', $end, "$base/$index/a b/\xe4\xb8\xad 100%.mp4?q=a b");
    is "@$response{qw(code x-expires body)}", "200 $end /$index/a%20b/%E4%B8%AD%20100%25.mp4?q=a%20b", $protections[$index];
}

is succeed(@sign, '--expires', $end, '/plain/a#t=5'), cloudflare(path => '/plain/a', expires => $end) . "#t=5\n", 'the same link as other code makes';
is succeed(@sign, '--expires', $end, '--prefix', "$base/edge/", "$base/edge/a"),
    $base . edgecdnx(base => $base, path => '/edge/a', prefix => "$base/edge/", expires => $end) . "\n", '--prefix';
is succeed(@sign, $_->[0]) =~ s/[?&]mac=.*\n//r, $_->[1], "$_->[0] is spelt as clients send it" for (
    ['HTTP://CDN.test:80/plain/a',    'http://cdn.test/plain/a'],
    ['https://cdn.test:0443/plain/a', 'https://cdn.test/plain/a'],
    ['https://cdn.test:80/plain/a',   'https://cdn.test:80/plain/a'],
    ['http://[::1]:/plain/a',         'http://[::1]/plain/a'],
    ["/plain/a|%7e%2f+%2b?n=it's&%%34%31", '/plain/a%7C~%2F+%2B?n=it%27s&%2541'],
);
is succeed(@sign, '--expires', $end, '--prefix', 'http://[::1]:80/edge/%61|', 'http://[::1]/edge/a|b'),
    'http://[::1]' . edgecdnx(base => 'http://[::1]', path => '/edge/a%7Cb', prefix => 'http://[::1]/edge/a%7C', expires => $end) . "\n", 'and so is a prefix';
is run($COMMAND, 'verify', @sign[2, 3], cloudflare(path => "/plain/a|%7e'"))->{exit}, 0, "verify leaves another signer's spelling alone";
is answer_to(qw(--key old /plain/a))->{'x-key'}, 'old', '--key';
is answer_to('--private-key', $t->dir . '/curve.key', qw(--prefix /front/ --client-ip 127.0.0.1), "$base/front/a")->{'x-key'}, 'C', 'the private key picks the name';
for ([[], 3600], [[qw(--ttl 15m)], 900], [[qw(--ttl 90)], 90], [['--ttl', '1d 2h'], 93_600]) {
    my ($flags, $seconds) = @$_;
    my $before = time;
    my $start  = answer_to(@$flags, '/plain/a')->{'x-expires'} - $seconds;
    ok $before - 1 <= $start && $start <= time, "'@$flags' lasts $seconds seconds";
}

for (
    ['falls under no signing rule: rule default is allow', '/other'],
    ['must start with http',                               'plain/a'],
    ['has a . or .. segment',                              '/plain/../a'],
    ['no key named "x"',                                   qw(--key x /plain/a)],
    ['cannot cover a prefix',                              qw(--prefix /plain/ /plain/a)],
    ['not bound to an address',                            qw(--client-ip 192.0.2.1 /plain/a)],
    ['give --client-ip',                                   '/bound/a'],
    ['signs the host',                                     '/edge/a'],
    ['does not start with the prefix',                     qw(--prefix /edge/b/), "$base/edge/a"],
    ['give --private-key',                                 "$base/front/a"],
    ['does not belong to its public key',                  '--private-key', $t->dir . '/stray.key', "$base/front/a"],
    ['given twice',                                        '/plain/a?mac=1'],
    ['Unix seconds of ten digits',                         '--expires', "${end}000", '/plain/a'],
    ['as in 90, 15m',                                      qw(--ttl soon /plain/a)],
) {
    my ($message, @arguments) = @$_;
    my $result = run(@sign, @arguments);
    like "exit $result->{exit} [$result->{out}] $result->{err}", qr/^exit 2 \[\] error: .*\Q$message/, $message;
}

# Each case is the flags that get a warning, and the arguments.
my @request = ('--method', 'PUT', '--header', 'X-A: 1', '--header', 'X-B: 1', '--var', 'document_uri=/b');
for (
    ['--method --header X-A --header X-B --var document_uri', @request, '/plain/a', '/plain/b'],
    ['--header X-B',       @request, '/own/a'],
    ['--var document_uri', @request, "$base/s3/a"],
    ['',                   '--var', 'http_x_a=', '/own/a'],
    ['',                   qw(--method PUT /upload/a)],
    ['--private-key',      '--private-key', $t->dir . '/rsa.key', '/plain/a'],
    ['',                   '--private-key', $t->dir . '/rsa.key', "$base/front/a"],
) {
    my ($flags, @arguments) = @$_;
    my $result = run(@sign, @arguments);
    is join(' ', "exit $result->{exit}", $result->{err} =~ /^warning: rule .*?(--(?:header|var) [\w-]+|--[\w-]+)/mg), join(' ', 'exit 0', $flags || ()),
        'warnings for ' . $arguments[-1] =~ s/^\Q$base//r . ": '$flags'";
}
is succeed(@sign, '--expires', $end, @request, '/plain/a'), cloudflare(path => '/plain/a', expires => $end) . "\n", 'a warning leaves the link as it is';

my $lines = run({ input => "\xef\xbb\xbf/plain/a\r\n/other\n\n/plain/b" }, @sign);
like "$lines->{out}$lines->{err}exit $lines->{exit}", qr{^/plain/a\?\S+\n\n\n/plain/b\?\S+\nerror: line 2: .*\nexit 2\z}, 'standard input: each line keeps its place';

my $pid = open2(my $out, my $in, @sign);
my @peaks;
for my $batch (1 .. 2000) {
    print {$in} map {"/plain/$batch/$_\n"} 1 .. 500;
    scalar <$out> // die 'sign has stopped' for 1 .. 500;
    push @peaks, slurp("/proc/$pid/status") =~ /^VmHWM:\s+(\d+)/m if $batch == 10 || $batch == 2000;
}
close $in;
waitpid $pid, 0;
cmp_ok $peaks[1] - $peaks[0], '<', 1024, 'a million lines, answered as they come, in flat memory';

$t->stop;
done_testing;
