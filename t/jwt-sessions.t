#!/usr/bin/env perl

# What a session keeps of a JWT's own limits and claims, under each carrier.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use JSON::PP qw(decode_json);
use Test::More;

use SignedUrls::Jwt;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my @CARRIERS = qw(cookie path playlist);
my $t        = SignedUrls::Nginx->new;
my $policy   = $t->dir . '/policy.yaml';
my $rules    = join '', map { <<"END" } @CARRIERS;
  - { <<: *jwt, path: /$_/, session: { secret: session-secret, carrier: $_, ttl: 100, maxLifetime: 5000 } }
  - { <<: *jwt, path: /default-$_/, session: { secret: session-secret, carrier: $_ } }
END
$t->write(map { ("html/$_/a/main.m3u8" => "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow.m3u8\n", "html/$_/a/low.m3u8" => "#EXTM3U\n1.ts\n", "html/$_/a/1.ts" => 'media') } map { ($_, "default-$_") } @CARRIERS);
$t->write('revoked.txt' => '', 'policy.yaml' => <<"END")->start(<<'END');
revocations: revoked.txt
default: &jwt { algorithm: jwt, secret: $JWT_SECRET, viewer: sub, exposeClaims: [plan, org.id] }
exceptions:
$rules
END
set_real_ip_from 127.0.0.1;
log_format claims '$signed_urls_viewer|$signed_urls_claim_plan';
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    signed_urls_country $http_x_country;
    signed_urls_base_url https://cdn.example.com;
    access_log %%DIR%%/claims.log claims;
    add_header X-Status $signed_urls_status always;
    add_header X-Expires $signed_urls_expires;
    add_header X-Rate $limit_rate;
    add_header X-Viewer $signed_urls_viewer;
    add_header X-Plan $signed_urls_claim_plan;
    add_header X-Org $signed_urls_claim_org_id;
}
END

my @CLIENT = (from => '192.0.2.7', headers => ['X-Country: GB']);

sub link_to {
    my ($folder, %claims) = @_;
    return "/$folder/a/main.m3u8?token=" . jwt(path => "/$folder/a/main.m3u8", %claims);
}

# Follows a link as a player does. Returns the request for a segment, or nothing if no session starts.
sub play {
    my ($link) = @_;
    my ($response, $directory) = ($t->request($link, @CLIENT), $link =~ s/main.*//r);
    die "the link got $response->{code}\n" if $response->{code} >= 400;
    return ($response->{location} =~ s/main.*/1.ts/r, @CLIENT)             if $response->{location};
    return ("${directory}1.ts", @CLIENT, cookie => cookie_of($response)) if $response->{'set-cookie'};
    my ($variant) = $response->{body} =~ /^(low.*su-grant.*)/m or return;
    return ($directory . ($t->body("$directory$variant", @CLIENT) =~ /^(1\.ts.*)/m)[0], @CLIENT);
}

sub verify {
    my ($target, %request) = @_;
    my @cookie = $request{cookie} ? ('--header', "Cookie: $request{cookie}") : ();
    return run($COMMAND, 'verify', '--config', $policy, @cookie, @{ $request{flags} // [] }, "https://cdn.example.com$target")->{out};
}

for my $carrier (@CARRIERS) {
    my %limits  = (methods => ['GET'], ip => '192.0.2.0/24', countries => [qw(GB IE)], limitRate => '1m');
    my @segment = play(link_to($carrier, signed_urls => \%limits, plan => 'gold', org => { id => 7 }));
    my $served  = $t->verdict_is(\@segment, 'valid', "$carrier: a segment is served");
    is "@$served{qw(x-rate x-plan x-org)}", '1048576 gold 7', "$carrier: with the link's rate and claims";
    $t->verdict_is([@segment, method  => 'HEAD'],            'valid',        "$carrier: GET includes HEAD");
    $t->verdict_is([@segment, method  => 'POST'],            'wrong_method', "$carrier: methods are kept");
    $t->verdict_is([@segment, from    => '192.0.3.7'],       'wrong_client', "$carrier: ip is kept");
    $t->verdict_is([@segment, headers => ['X-Country: FR']], 'wrong_client', "$carrier: countries are kept");
    $t->verdict_is([play(link_to($carrier, signed_urls => { methods => [qw(GET PUT)] })), method => 'PUT'], 'wrong_method', "$carrier: methods add none to a grant");

    my $text = "a\r\nX-Forged: \"\\&org_id=9,%41 \x{E9}";
    truncate $t->dir . '/claims.log', 0;
    $served = $t->request(play(link_to($carrier, sub => $text, plan => $text)));
    my $shown = "a%0D%0AX-Forged: \"\\&org_id=9,%2541 \xC3\xA9";
    is_deeply [@$served{qw(code x-viewer x-plan x-org x-forged)}], [200, $shown, $shown, undef, undef], "$carrier: a viewer and a claim stay text in a grant and a header";
    my $logged = 'a%0D%0AX-Forged: \x22\x5C&org_id=9,%2541 \xC3\xA9';
    wait_for('the log', sub { slurp($t->dir . '/claims.log') =~ /Forged/ });
    like slurp($t->dir . '/claims.log'), qr/^\Q$logged|$logged\E$/m, "$carrier: and in a log";

    my $exp = time + 600;
    for ([$carrier, 3000, 3000], [$carrier, -300, -300], [$carrier, 9000, 5000], ["default-$carrier", 43_200, 43_200], ["default-$carrier", 900_000, 86_400]) {
        my ($folder, $asked, $given) = @$_;
        my $link = link_to($folder, exp => $exp, signed_urls => { sessionEnd => $exp + $asked });
        @segment = play($link);
        is $t->request(@segment)->{'x-expires'} - $exp, $given, "$folder: a sessionEnd $asked seconds after exp";
        my ($last, $after) = map { verify(@segment, flags => ['--now', $exp + $given + $_]) } 0, 1;
        like $last,    qr/^status +valid/m,   "$folder: the grant works in its last second";
        unlike $last,  qr/sets the cookie/,   "$folder: and is not renewed";
        like $after,   qr/^status +expired/m, "$folder: and then expires";
    }
    my $link = link_to($carrier, exp => $exp, jti => 'revoked', signed_urls => { sessionEnd => $exp + 9000 });
    @segment = play($link);
    like verify($link), qr/^session +the link starts one.*, until @{[$exp + 5000]}$/m, "$carrier: verify shows the end";
    succeed($COMMAND, 'revoke', '--config', $policy, "https://cdn.example.com$link");
    like verify(@segment, flags => ['--now', $exp + 5000]), qr/^status +revoked/m, "$carrier: a revocation lasts as long as the session";

    for ([{ maxBodySize => 5 }, "hold the token's maxBodySize"], [{ contentType => 'a/b' }, "hold the token's contentType"], [{ sessionEnd => time - 5 }, 'sessionEnd has passed']) {
        $link = link_to($carrier, signed_urls => $_->[0]);
        is_deeply [play($link)], [], "$carrier: no session with @{[keys %{ $_->[0] }]}";
        like verify($link), qr/^session +the link starts none: .*\Q$_->[1]\E$/m, "$carrier: and verify says why";
    }
    $t->verdict_is([play(link_to($carrier, signed_urls => { filename => 'a' }))], 'valid', "$carrier: a filename is no restriction");
}

my %segment = (target => play(link_to('cookie', plan => 'gold', signed_urls => { methods => ['GET'], limitRate => 1500 })));
my $cookie  = $segment{cookie};
my $issued  = time;
wait_for('the next second', sub { time > $issued });
my $renewed = decode_json(grant_of(cookie_of($t->request($segment{target}, cookie => $cookie))));
is "@$renewed{qw(methods limitRate claims)}", 'GET 1500 plan=gold', 'a renewed cookie keeps the limits and the claims';

$t->stop;
done_testing;
