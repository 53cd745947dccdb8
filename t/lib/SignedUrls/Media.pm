package SignedUrls::Media;

# Test streams made by ffmpeg, and the players that play them.

use strict;
use warnings;

use Exporter qw(import);
use File::Path qw(make_path);

use SignedUrls::Nginx;

our @EXPORT = qw($FRAMES make_hls make_dash frames_played browse);

# Each stream has four segments of one second.
our $FRAMES = 40;
my @ENCODE = qw(ffmpeg -nostdin -v error -f lavfi -i testsrc=size=160x120:rate=10:duration=4 -c:v libx264 -pix_fmt yuv420p -g 10);

# html$dir/main.m3u8, with a variant, an AES key and segments below it.
sub make_hls {
    my ($t, $dir) = @_;
    my $folder = $t->dir . "/html$dir";
    $t->write("html$dir/keys/aes" => '0123456789abcdef', 'key-info' => "../keys/aes\n$folder/keys/aes\n",
        "html$dir/main.m3u8" => "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=100000\nlow/variant.m3u8\n");
    make_path("$folder/low");
    succeed(@ENCODE, qw(-hls_time 1 -hls_playlist_type vod -hls_key_info_file), $t->dir . '/key-info', "$folder/low/variant.m3u8");
    return;
}

# html$dir/main.mpd
sub make_dash {
    my ($t, $dir) = @_;
    make_path($t->dir . "/html$dir");
    succeed(@ENCODE, qw(-seg_duration 1), $t->dir . "/html$dir/main.mpd");
    return;
}

sub frames_played {
    my ($url) = @_;
    my $played = run(qw(timeout 100 ffmpeg -nostdin -v error -i), $url, qw(-f framecrc -));
    return scalar(() = $played->{out} =~ /^0,/mg);
}

# Keeps $url open in a new headless Chromium until $done holds. Names under .test and .example.com
# lead to this nginx, and no other name resolves.
sub browse {
    my ($t, $url, $done, %options) = @_;
    my $profile = 'profile-' . int rand 1e9;
    $t->write("$profile/Default/Preferences" => $options{block_cookies}
        ? '{"profile": {"default_content_setting_values": {"cookies": 2}}}'
        : '{"profile": {"cookie_controls_mode": 0}}');
    my $browser = spawn(
        qw(chromium --headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
            --disable-component-update --disable-sync --no-proxy-server --ignore-certificate-errors --remote-debugging-port=0),
        ($> == 0 ? '--no-sandbox' : ()), '--user-data-dir=' . $t->dir . "/$profile",
        '--host-resolver-rules=MAP *.test 127.0.0.1, MAP *.example.com 127.0.0.1:' . $t->port . ', MAP * ~NOTFOUND', $url);
    wait_for('the page in Chromium', $done);
    end($browser);
    return;
}

1;
