#!/usr/bin/env perl

# Other spellings of a signed host, and links for WebSockets.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::MD5 qw(md5);
use Digest::SHA qw(hmac_sha1);
use IO::Socket::INET;
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->key_pair(RSA => 'RSA')->key_pair(EC => 'EC');
$t->write('policy.yaml' => <<"END")->start(<<'END');
default: { algorithm: cloudfront, keys: [{ name: RSA, publicKeyFile: RSA.pem }, { name: EC, publicKeyFile: EC.pem }], session: { secret: grants } }
exceptions:
  - { path: /google/, algorithm: google-cdn, keys: [{ name: k1, secret: ${\ base64url('right-secret')} }] }
  - { path: /edge/, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }] }
  - { path: /md5/, algorithm: secure-link, secret: right-secret, template: \$host\$uri \$secure_link_expires \$secret }
END
signed_urls_config policy.yaml;
server {
    listen 127.0.0.1:%%PORT%%;
    location / { empty_gif; }
    location ~ /socket$ {
        proxy_pass http://127.0.0.1:%%PORT_socket%%;
        proxy_http_version 1.1;
        proxy_set_header Upgrade $http_upgrade;
        proxy_set_header Connection upgrade;
    }
}
server { listen 127.0.0.1:%%PORT_secure%%; signed_urls_base_url https://$http_host; location / { empty_gif; } }
END
my $end = time + 600;

sub encode { return base64($_[0]) =~ tr{+=/}{\-_~}r }

# The fields of a canned policy for the resource, or of a custom one.
sub cloudfront {
    my ($resource, $key, $custom) = @_;
    my $policy    = qq({"Statement":[{"Resource":"$resource","Condition":{"DateLessThan":{"AWS:EpochTime":$end}}}]});
    my $signature = succeed({ input => $policy }, qw(openssl dgst -sha1 -sign), $t->dir . "/$key.key");
    return join '&', $custom ? 'Policy=' . encode($policy) : "Expires=$end", 'Signature=' . encode($signature), "Key-Pair-Id=$key";
}

sub google {
    my ($start, $fields) = @_;
    $fields .= "Expires=$end&KeyName=k1";
    return "$fields&Signature=" . base64url(hmac_sha1("$start$fields", 'right-secret'));
}

# Each takes an origin and a file's name. The second kind names its origin, so any letter case can be read.
my %signing = (
    'cloudfront, canned' => sub { "/v/$_[1]?" . cloudfront("$_[0]/v/$_[1]", 'RSA') },
    'google-cdn'         => sub { "/google/$_[1]?" . google("$_[0]/google/$_[1]?", '') },
    'edgecdnx'           => sub { edgecdnx(base => $_[0], path => "/edge/$_[1]") },
    'edgecdnx, prefix'   => sub { edgecdnx(base => $_[0], path => "/edge/$_[1]", prefix => "$_[0]/edge/") },
);
my %naming = (
    'cloudfront, custom'  => sub { "/v/$_[1]?" . cloudfront("$_[0]/v/*", 'RSA', 1) },
    'cloudfront, pattern' => sub { "/v/$_[1]?" . cloudfront("$_[0]/v/*" =~ s/cdn/*/ir, 'RSA', 1) },
    'google-cdn, prefix'  => sub { "/google/$_[1]?" . google('', 'URLPrefix=' . base64url("$_[0]/google/") . '&') },
);
my %forms = (%signing, %naming);

my $upstream = spawn($^X, '-MIO::Socket::INET', '-e', <<'END', $t->port('socket'));
my $server = IO::Socket::INET->new(LocalAddr => "127.0.0.1:$ARGV[0]", Listen => 5, ReuseAddr => 1) or die $!;
while (my $client = $server->accept) {
    local $/ = "\r\n\r\n";
    print {$client} "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: upgrade\r\n\r\n" if <$client>;
}
END
wait_for('the upstream', sub { IO::Socket::INET->new('127.0.0.1:' . $t->port('socket')) });

my @upgrade = (headers => ['Connection: Upgrade', 'Upgrade: WebSocket']);
for my $name (sort keys %forms) {
    my ($sign, $refusal) = ($forms{$name}, $naming{$name} ? 'out_of_scope' : 'bad_signature');
    for (['http', 80, 443], ['https', 443, 80, port => 'secure']) {
        my ($scheme, $default, $other, @server) = @$_;
        my @same = ('cdn.test', "cdn.test:$default", 'cdn.test.', "cdn.test.:$default");
        for my $signed (@same, $naming{$name} ? 'CDN.Test' : ()) {
            my $link = $sign->("$scheme://$signed", 'a');
            $t->verdict_is([$link, @server, host => $_], 'valid',  "$name: $scheme://$signed at $_") for @same, "CDN.Test.:$default";
            $t->verdict_is([$link, @server, host => $_], $refusal, "$name: $scheme://$signed at $_") for "cdn.test:$other", 'cdn.test.x', 'cdn.tes';
        }
        my $socket = $sign->($scheme =~ s/http/ws/r . '://cdn.test', 'a');
        $t->verdict_is([$socket, @server, host => $_, @upgrade], 'valid', "$name: a WebSocket over $scheme at $_") for 'cdn.test', "cdn.test:$default";
        $t->verdict_is([$socket, @server, host => 'cdn.test', @$_], $refusal, "$name: and no other request")
            for [], [headers => ['Upgrade: h2c']], [@upgrade, method => 'POST', body => ''];
    }
    $t->verdict_is([$sign->('http://CDN.test:81', 'a'), host => 'CDN.test:81'], 'valid',  "$name: as it was sent");
    $t->verdict_is([$sign->('http://cdn.test:81', 'a'), host => 'cdn.test'],    $refusal, "$name: another port");
    is $t->request($sign->("$_->[0]://cdn.test", 'socket'), host => 'cdn.test', @upgrade)->{code}, $_->[1], "$name: $_->[0] on a plain upgrade"
        for [ws => 101], [http => 101], [wss => 403];
}
end($upstream);

$t->verdict_is(['/v/a?' . cloudfront("$_->[0]/v/a", 'EC'), host => $_->[1], @upgrade[0 .. $_->[2]]], 'valid', "P-256: $_->[0] at $_->[1]")
    for ['http://cdn.test', 'CDN.test.:80', -1], ['http://cdn.test:80', 'cdn.test', -1], ['ws://cdn.test', 'cdn.test:80', 1];
$t->verdict_is(['/v/a?' . cloudfront('http://cdn.test.:80/v/a', 'EC'), host => 'cdn.test'], 'bad_signature', 'P-256: a third guess is not made');
$t->verdict_is(['/v/a?' . cloudfront('http://*:80/*', 'RSA', 1), host => 'cdn.test:81'], 'out_of_scope', "a pattern's default port still binds");
$t->verdict_is(["/md5/a?expires=$end&md5=" . unpadded(md5("cdn.test/md5/a $end right-secret")), host => 'CDN.test.:80'], 'valid', 'secure-link');

sub cookies { return join '; ', map {"CloudFront-$_"} map { split /&/ } @_ }

my $stale = cloudfront('http://cdn.test/v/other', 'EC');
$t->verdict_is(['/v/b', host => 'cdn.test', cookie => cookies($stale, cloudfront('http://cdn.test/v/b', 'EC'))], 'valid', 'guesses leave room for the next cookies');
my $grant = cookie_of($t->request('/v/a.m3u8?' . cloudfront('http://cdn.test/v/a.m3u8', 'RSA'), host => 'cdn.test.:80'));
$t->verdict_is(['/v/1.ts', host => $_, cookie => cookies($stale) . "; $grant"], 'valid', "and for a grant, at $_") for 'cdn.test', 'CDN.test:80';

$t->stop;
done_testing;
