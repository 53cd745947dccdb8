#!/usr/bin/env perl

# A JWT's own maxUses and maxStreams.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;
use Time::HiRes ();

use SignedUrls::Jwt;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my @CARRIERS = qw(cookie path playlist);
my $t        = SignedUrls::Nginx->new->serve('/file', map {"/$_/1.ts"} @CARRIERS)->write(map { ("html/$_/main.m3u8" => "#EXTM3U\n1.ts\n") } @CARRIERS);
my $rules    = join '', map {"  - { path: /$_/, algorithm: jwt, secret: $JWT_SECRET, viewer: sub, maxStreams: 2, session: { secret: session-secret, carrier: $_ } }\n"} @CARRIERS;
$t->write('policy.yaml' => "default: { algorithm: jwt, secret: $JWT_SECRET, maxUses: 3, resumeWindow: 0 }\nexceptions:\n$rules")->start(<<'END');
signed_urls_zone 1m state=%%DIR%%/state;
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; dav_methods PUT; }
END

sub uses {
    my ($link) = @_;
    return scalar grep { $t->request($link)->{code} == 200 } 1 .. 5;
}
is uses(limited('/file', maxUses => 1)),             1, "maxUses lowers the policy's";
is uses(limited('/file', maxUses => 4)),             3, 'and never raises it';
is uses(limited('/file', maxUses => 4_294_967_297)), 3, 'however large it is';

my $upload = limited('/upload', maxUses => 1, maxBodySize => 2);
is join(' ', map { $t->request($upload, method => 'PUT', body => $_)->{code} } qw(abc ab a)), '413 201 403', 'a body that is too large costs no use';

my @links = split /\n/, succeed($COMMAND, 'sign', '--config', $t->dir . '/policy.yaml', '--expires', time + 600, '/file', '/file');
like payload_of($links[0])->{jti}, qr/\A[0-9a-f]{32}\z/, 'under maxUses, sign adds a jti';
is uses($_), 3, 'so each link to one file has its own uses' for @links;

# Starts a stream, and returns the request for its segment.
sub play {
    my ($carrier, %claims) = @_;
    my $response = $t->request("/$carrier/main.m3u8?token=" . jwt(%claims));
    my @segment  = $response->{location} ? $response->{location} =~ s/main.*/1.ts/r
        : $response->{'set-cookie'} ? ("/$carrier/1.ts", cookie => cookie_of($response))
        :                             "/$carrier/" . ($response->{body} =~ /^(1\.ts.*)/m)[0];
    $t->request(@segment);
    # Streams are ordered by the millisecond in which they start.
    Time::HiRes::sleep(0.01);
    return \@segment;
}

for my $carrier (@CARRIERS) {
    for ([1, 'too_many_streams valid'], [257, 'valid valid']) {
        my ($limit, $statuses) = @$_;
        my @streams = map { play($carrier, sub => "$carrier $limit", jti => $_, signed_urls => { maxStreams => $limit }) } 1, 2;
        $t->request(@{ $streams[1] });
        is join(' ', map { $t->request(@$_)->{'x-status'} } @streams), $statuses, "$carrier: two streams whose grants keep maxStreams $limit";
    }
}

$t->stop;
done_testing;
