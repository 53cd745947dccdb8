#!/usr/bin/env perl

# A verdict lasts for the whole request, through nginx's internal redirects.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END', 'other.yaml' => <<'END');
default: { algorithm: cloudflare, secret: right-secret, session: { secret: session-secret } }
END
default: { algorithm: cdn77, type: QUERY, secret: other-secret }
END
$t->serve(qw(/bare/file /same/file /other/file /off/file /hidden/file /index/index.html /try/file));
$t->start(<<'END');
server {
    listen 127.0.0.1:%%PORT%%;
    log_not_found off;
    location /bare/ { }
    location /same/ { signed_urls_config policy.yaml; }
    location /other/ { signed_urls_config other.yaml; }
    location /off/ { signed_urls off; }
    location /hidden/ { internal; }
    location @origin { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location @other { signed_urls_config other.yaml; proxy_pass http://127.0.0.1:%%PORT_origin%%; }

    location ~ ^/rewrite/(\w+) { signed_urls_config policy.yaml; rewrite ^/rewrite/(\w+) /$1/file last; }
    location ~ ^/try/(\w+)/ { signed_urls_config policy.yaml; try_files /absent /$1/file; }
    location ~ ^/error/(\w+) { signed_urls_config policy.yaml; error_page 403 404 = /$1/file; }
    location /accel/ { signed_urls_config policy.yaml; proxy_pass http://127.0.0.1:%%PORT_app%%; }
    location /index/ { signed_urls_config policy.yaml; }
    location /named/ { signed_urls_config policy.yaml; try_files /absent @origin; }
    location /caught/ { signed_urls_config policy.yaml; error_page 403 404 = @origin; }
    location /twice/ { signed_urls_config policy.yaml; error_page 403 404 = @origin; recursive_error_pages on; }
    location /both/ { signed_urls_config policy.yaml; try_files /absent @other; }
    location /early/ { signed_urls_config policy.yaml; error_page 418 = @origin; return 418; }
    location /into/ { rewrite ^/into(/.*) /same$1 last; }
    location /ssi/ { signed_urls_config policy.yaml; ssi on; ssi_types *; }
}
server { listen 127.0.0.1:%%PORT_app%%; location ~ ^/accel/(\w+) { add_header X-Accel-Redirect /$1/file; return 200; } }
END

sub outcome {
    my $response = $t->request(@_);
    my $cookies  = () = ($response->{'set-cookie'} // '') =~ /ex-sec-session=/g;
    return join ' ', $response->{code}, $response->{'x-status'} // 'none', $response->{code} == 200 ? ($response->{body}, "cookies=$cookies") : ();
}

for my $way (qw(rewrite try error accel)) {
    for my $place (qw(bare same hidden)) {
        my $path = "/$way/$place/main.m3u8";
        is outcome(cloudflare(path => $path)), "200 valid /$place/file cookies=1", "$way to /$place: valid lasts";
        is outcome(cloudflare(path => $path, expires => time - 9)), '403 expired', "$way to /$place: so does a refusal";
    }
    is outcome(cloudflare(path => "/$way/other/x")), '403 missing', "$way to another policy: it judges afresh";
}
is outcome(cloudflare(path => '/index/')), '200 valid /index/index.html cookies=0', 'index';
is outcome('/index/'), '403 missing', 'index with no token';
for my $path (map {"/$_/main.m3u8"} qw(named caught twice early)) {
    is outcome(cloudflare(path => $path)), "200 valid $path cookies=1", "$path: valid lasts in a named location";
    is outcome($path), '403 missing', "$path: no token does not reach the origin";
}

is outcome('/error/off/x'),   '200 missing /off/file cookies=0', "off lifts a refusal, for an error page, which still sees the reason";
is outcome('/rewrite/off/x'), '200 none /off/file cookies=0',    'off lifts a policy that has not spoken yet';
is outcome('/try/off/x'),     '403 missing',                     'try_files is not reached by a refused request';

my $second = cdn77_query(path => '/both/x', secret => 'other-secret') =~ s/.*\?//r;
is outcome(cloudflare(path => '/both/x') . "&a=1&$second"), '200 valid /both/x?a=1 cookies=0', 'two policies in turn each remove their token';
is outcome("/both/x?$second"), '403 missing', 'and both must agree';
is outcome(cdn77_query(path => '/error/other/x', secret => 'other-secret')), '200 valid /other/file cookies=0',
    "another policy judges the client's own request";
is outcome(cloudflare(path => '/into/file')), '200 valid /same/file cookies=0', 'from no policy into one';
is outcome(cloudflare(path => '/same/file', sent_path => '/into/file')), '403 bad_signature', 'the signature is for what was sent';

$t->write('html/ssi/page' => '<!--# include virtual="/other/file" --> <!--# echo var="signed_urls_status" -->');
is outcome(cloudflare(path => '/ssi/page')), '200 valid /other/file valid cookies=0', 'a subrequest is not judged';

$t->stop;
is scalar(() = $t->log =~ m{refused: .*GET /caught/}g), 1, 'a refusal that is met twice is logged once';
done_testing;
